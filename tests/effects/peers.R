# Writes peers.json: simulated Poisson counts, with the fits of mgcv, lme4 and R's own splines.
library(splines)
set.seed(1)
n <- 240
d <- data.frame(x = round(runif(n), 3), z = round(runif(n), 3), g = sample(24, n, TRUE))
# mgcv's basis for two covariates depends on their unit, and jaxnmix takes their spread for it.
spread <- sqrt((var(d$x) + var(d$z)) / 2 * (n - 1) / n)
d$f <- factor(sample(c("a", "b"), n, TRUE))
curve <- sin(6 * d$x) * ifelse(d$f == "a", 1, 0.4) + cos(5 * d$z) * d$x
d$y <- rpois(n, exp(1.5 + curve + rnorm(24, 0, 0.4)[d$g] + rnorm(24, 0, 0.5)[d$g] * d$z))
new <- data.frame(x = c(0.1, 0.5, 0.9), z = c(0.8, 0.3, 0.5), f = c("a", "b", "a"))
each <- function(formulas, fit) {
  sapply(formulas, function(one) fit(as.formula(paste("y ~", one))), simplify = FALSE)
}

smooth <- function(formula) {
  if (identical(formula[[3]], quote(s(x, z)))) {
    formula <- eval(bquote(y ~ s(I(x / .(spread)), I(z / .(spread)))))
  }
  fit <- mgcv::gam(formula, poisson, d, method = "ML")
  rows <- predict(fit, new, se.fit = TRUE)
  list(loglik = -unname(fit$gcv.ubre), edf = summary(fit)$edf,
       link = c(rows$fit), se = c(rows$se.fit))
}
grouped <- function(formula) {
  fit <- lme4::glmer(formula, d, poisson)
  list(loglik = c(logLik(fit)), sdcor = as.data.frame(lme4::VarCorr(fit))$sdcor,
       modes = lme4::ranef(fit)$g[[1]])
}
plain <- function(formula) {
  fit <- glm(formula, poisson, d)
  list(coef = unname(coef(fit)),
       beyond = unname(suppressWarnings(predict(fit, data.frame(x = 1.2, z = -0.1)))))
}
jsonlite::write_json(list(
  data = as.list(d), new = as.list(new),
  smooths = each(
    c("s(x)", "s(x, k = 6) + s(z)", "f + s(x, by = f)", "s(x, z)", "s(x, by = z)"), smooth
  ),
  groups = each(c("z + (z | g)", "z + (z || g)", "(1 | g/f)", "(0 + z | g)"), grouped),
  bases = each(c("ns(x, 4) + bs(z, 5)", "ns(x, knots = c(0.3, 0.6)) + bs(z, degree = 2)"), plain)
), "peers.json", digits = 8, auto_unbox = TRUE)
