# unmarked's fitting functions. Their arguments are in its order, and fit_frame reads them by name.

pcount <- function(formula, data, K = NULL, mixture = c("P", "NB", "ZIP"), starts = NULL,
                   method = NULL, se = TRUE, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("pcount", "PCount", match.call(), as.list(environment()))
}

occuRN <- function(formula, data, K = NULL, starts = NULL, method = NULL, se = TRUE, ...,
                   integration = NULL) {
  refuse_others(...)
  fit_frame("occuRN", "Occu", match.call(), as.list(environment()))
}

multinomPois <- function(formula, data, starts = NULL, method = NULL, se = TRUE, ...,
                         integration = NULL) {
  refuse_others(...)
  fit_frame("multinomPois", "MPois", match.call(), as.list(environment()))
}

distsamp <- function(formula, data, keyfun = c("halfnorm", "exp", "hazard", "uniform"),
                     output = c("density", "abund"), unitsOut = c("ha", "kmsq"), starts = NULL,
                     method = NULL, se = TRUE, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("distsamp", "DS", match.call(), as.list(environment()))
}

gpcount <- function(lambdaformula, phiformula, pformula, data, mixture = c("P", "NB", "ZIP"),
                    K = NULL, starts = NULL, method = NULL, se = TRUE, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("gpcount", "GPC", match.call(), as.list(environment()))
}

gmultmix <- function(lambdaformula, phiformula, pformula, data, mixture = c("P", "NB", "ZIP"),
                     K = NULL, starts = NULL, method = NULL, se = TRUE, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("gmultmix", "GMM", match.call(), as.list(environment()))
}

gdistsamp <- function(lambdaformula, phiformula, pformula, data,
                      keyfun = c("halfnorm", "exp", "hazard", "uniform"),
                      output = c("abund", "density"), unitsOut = c("ha", "kmsq"),
                      mixture = c("P", "NB", "ZIP"), K = NULL, starts = NULL, method = NULL,
                      se = TRUE, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("gdistsamp", "GDS", match.call(), as.list(environment()))
}

gdistremoval <- function(lambdaformula = ~1, phiformula = ~1, removalformula = ~1,
                         distanceformula = ~1, data,
                         keyfun = c("halfnorm", "exp", "hazard", "uniform"),
                         output = c("abund", "density"), unitsOut = c("ha", "kmsq"),
                         mixture = c("P", "NB", "ZIP"), K = NULL, starts = NULL, method = NULL,
                         se = TRUE, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("gdistremoval", "GDR", match.call(), as.list(environment()))
}

pcountOpen <- function(lambdaformula, gammaformula, omegaformula, pformula, data,
                       mixture = c("P", "NB", "ZIP"), K = NULL, dynamics = "constant",
                       fix = c("none", "gamma", "omega"), starts = NULL, method = NULL, se = TRUE,
                       immigration = FALSE, iotaformula = ~1, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("pcountOpen", "PCO", match.call(), as.list(environment()))
}

multmixOpen <- function(lambdaformula, gammaformula, omegaformula, pformula, data,
                        mixture = c("P", "NB", "ZIP"), K = NULL, dynamics = "constant",
                        fix = c("none", "gamma", "omega"), immigration = FALSE, iotaformula = ~1,
                        starts = NULL, method = NULL, se = TRUE, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("multmixOpen", "MMO", match.call(), as.list(environment()))
}

distsampOpen <- function(lambdaformula, gammaformula, omegaformula, pformula, data,
                         keyfun = c("halfnorm", "exp", "hazard", "uniform"),
                         output = c("abund", "density"), unitsOut = c("ha", "kmsq"),
                         mixture = c("P", "NB", "ZIP"), K = NULL, dynamics = "constant",
                         fix = c("none", "gamma", "omega"), immigration = FALSE, iotaformula = ~1,
                         starts = NULL, method = NULL, se = TRUE, ..., integration = NULL) {
  refuse_others(...)
  fit_frame("distsampOpen", "DSO", match.call(), as.list(environment()))
}
