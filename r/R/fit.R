# A fit. It is an S4 object, since scripts write fit@AIC and call unmarked's generics on it.

setClass("jaxnmixFit", representation(
  call = "call", data = "ANY", AIC = "numeric", negLogLike = "numeric", K = "ANY",
  converged = "logical", warnings = "character", sitesRemoved = "integer", sites = "integer",
  coefficients = "data.frame", vcov = "matrix", submodels = "data.frame", random = "logical",
  fitter = "character", arguments = "list", survey = "list", designs = "list",
  # The Python fit, and the file that brings it back in another R process.
  python = "environment", saved = "raw"
))

new_fit <- function(found, fitter, call, given, parts, survey, designs = list()) {
  parameter <- unlist(found$parameter)
  # As in unmarked, coef() leaves out the standard deviations of random effects.
  kept <- which(!parameter %in% c("sd", "cor", "range", "rho"))
  for (own in setdiff(parameter[kept], parts$parameter)) parts[own, ] <- c(own, own, own, own, NA)
  kept <- kept[order(match(parameter[kept], parts$parameter))]
  table <- list(parameter = parameter[kept], term = unlist(found$term)[kept])
  table$estimate <- found$estimate[kept]
  part <- match(table$parameter, parts$parameter)
  table$type <- parts$type[part]
  table$label <- unlist(Map(term_labels, table$term, designs[table$parameter]), use.names = FALSE)
  is_scalar <- table$parameter %in% c("alpha", "psi", if (fitter != "nmix") "shape")
  table$label[is_scalar] <- table$type[is_scalar]
  table$short <- replace(table$label, table$label == "(Intercept)", "Int")
  table$name <- sprintf("%s(%s)", parts$prefix[part], table$short)
  fit <- new("jaxnmixFit",
    call = call, data = given$data, AIC = found$aic, negLogLike = -found$loglik, K = found$K,
    converged = found$converged, warnings = as.character(found$warnings),
    sitesRemoved = which(!found$counted), sites = length(found$counted),
    coefficients = list2DF(table), vcov = found$vcov[kept, kept, drop = FALSE],
    submodels = parts[unique(part), ], random = length(kept) < length(parameter),
    fitter = fitter, arguments = given, survey = survey, designs = designs,
    python = list2env(found["fit"], parent = emptyenv()), saved = found$saved
  )
  if (!has_errors(fit)) fit@vcov[] <- NA
  if (!is.null(survey$intervals)) {
    constant <- margins_constant(fit)
    fit@negLogLike <- fit@negLogLike - constant
    fit@AIC <- fit@AIC - 2 * constant
  }
  fit
}

has_errors <- function(fit) !isTRUE(fit@arguments[["se"]] == 0)

live <- function(fit) {
  if (!is(fit, "jaxnmixFit")) refuse("This needs a fit by jaxnmix, not a ", class(fit)[1], ".")
  held <- fit@python
  if (reticulate::py_is_null_xptr(held$fit)) held$fit <- python("load", list(fit@saved))
  held$fit
}

setMethod("getData", "jaxnmixFit", function(object) object@data)

names.jaxnmixFit <- function(x) x@submodels$type

nobs.jaxnmixFit <- function(object, ...) object@sites - length(object@sitesRemoved)

logLik.jaxnmixFit <- function(object, ...) {
  refuse_others(...)
  structure(-object@negLogLike, df = round(object@AIC / 2 - object@negLogLike),
            nobs = nobs(object), class = "logLik")
}

# The fit keeps its arguments' values, so this works in any environment and any later process.
update.jaxnmixFit <- function(object, ...) {
  fitter <- get(object@fitter, topenv())
  named <- function(args) as.list(match.call(fitter, as.call(c(fitter, args))))[-1]
  changes <- named(list(...))
  if (!all(nzchar(allNames(changes)))) refuse("Give each further argument by its name.")
  written <- named(as.list(substitute(list(...)))[-1])
  for (name in names(changes)) {
    if (inherits(changes[[name]], "formula") && "." %in% all.vars(changes[[name]])) {
      written[[name]] <- changes[[name]] <- fill_dots(object@arguments[[name]], changes[[name]])
    }
  }
  arguments <- object@arguments
  arguments[names(changes)] <- changes
  fit <- do.call(fitter, arguments)
  fit@call <- match.call(fitter, object@call)
  fit@call[names(written)] <- written
  fit
}

fill_dots <- function(old, new) {
  if (length(old) < 3) return(stats::update(if (is.null(old)) ~1 else stats::as.formula(old), new))
  parts <- Map(fill_dots, halves(old), halves(new))
  eval(call("~", parts[[1]], parts[[2]][[2]]), environment(old))
}

fitted.jaxnmixFit <- function(object, ...) {
  refuse_others(...)
  like_frame(python("fitted", list(live(object))), object)
}

residuals.jaxnmixFit <- function(object, ...) {
  refuse_others(...)
  fit <- list(live(object))
  like_frame(python("observed", fit) - python("fitted", fit), object)
}

simulate.jaxnmixFit <- function(object, nsim = 1, seed = NULL, ...) {
  if (is.null(seed)) seed <- sample.int(.Machine$integer.max, 1)
  for (x in list(nsim, seed)) {
    if (!is.numeric(x) || !isTRUE(x >= 0 & x %% 1 == 0)) {
      refuse("`nsim` and `seed` must be whole numbers.")
    }
  }
  draws <- python("simulate", list(live(object), nsim, seed), list(...))
  lapply(draws, like_frame, object, c("yDistance", "yRemoval"))
}

like_frame <- function(cells, fit, names = c("dist", "rem")) {
  if (is.null(fit@survey$intervals)) cells else stats::setNames(margins(cells, fit@survey), names)
}
