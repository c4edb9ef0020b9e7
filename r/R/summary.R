# A fit's coefficients, as numbers and as tables.

positions <- function(fit, type = NULL) {
  types <- fit@coefficients$type
  if (is.null(type)) seq_along(types) else which(types == submodel(fit, type)$type)
}

coef.jaxnmixFit <- function(object, type = NULL, altNames = TRUE, ...) {
  refuse_others(...)
  table <- object@coefficients[positions(object, type), ]
  stats::setNames(table$estimate, if (altNames) table$name else table$short)
}

vcov.jaxnmixFit <- function(object, type = NULL, altNames = TRUE, ...) {
  names <- names(coef(object, type, altNames, ...))
  own <- positions(object, type)
  matrix(object@vcov[own, own], length(own), dimnames = list(names, names))
}

setMethod("SE", "jaxnmixFit", function(obj, ...) sqrt(diag(vcov(obj, ...))))

confint.jaxnmixFit <- function(object, parm, level = 0.95, type = NULL,
                               method = c("normal", "profile"), ...) {
  refuse_others(...)
  method <- sub("normal", "wald", one_of(method, c("normal", "profile"), "method"))
  table <- object@coefficients[positions(object, type), ]
  if (!missing(parm)) {
    table <- table[if (is.character(parm)) match(parm, table$name) else parm, ]
    if (anyNA(table$name)) refuse("`parm` must hold positions or names from coef().")
  }
  rows <- Map(function(parameter, term) {
    contrast(object, parameter, term, matrix(1), method = method, level = level)
  }, table$parameter, table$term)
  interval(do.call(rbind, rows), level, table$name)
}

interval <- function(table, level, names = NULL) {
  matrix(c(table$lower, table$upper), ncol = 2, dimnames = list(names, 0.5 + c(-1, 1) * level / 2))
}

sigma.jaxnmixFit <- function(object, ...) ask(object, "variance_components", ...)

setMethod("randomTerms", "jaxnmixFit", function(object, ...) ask(object, "random_effects", ...))

tidy.jaxnmixFit <- function(x, conf.int = FALSE, conf.level = 0.95, ...) { # nolint: object_name.
  refuse_others(...)
  z <- unname(coef(x) / SE(x))
  table <- data.frame(
    type = x@coefficients$type, term = x@coefficients$label, estimate = unname(coef(x)),
    std.error = unname(SE(x)), statistic = z, p.value = 2 * stats::pnorm(-abs(z))
  )
  if (conf.int) table[c("conf.low", "conf.high")] <- unname(confint(x, level = conf.level))
  table
}

glance.jaxnmixFit <- function(x, ...) { # nolint: object_name.
  refuse_others(...)
  data.frame(nobs = nobs(x), df = attr(logLik(x), "df"), logLik = -x@negLogLike, AIC = x@AIC,
             BIC = stats::BIC(x), converged = x@converged)
}

# As in unmarked, it prints, and returns a table for each type.
summary.jaxnmixFit <- function(object, ...) {
  table <- tidy.jaxnmixFit(object, FALSE, 0.95, ...)
  parts <- object@submodels
  tables <- lapply(split(table, factor(table$type, parts$type)), function(own) {
    stats::setNames(data.frame(own[3:6], row.names = make.unique(own$term)),
                    c("Estimate", "SE", "z", "P(>|z|)"))
  })
  cat("\nCall, fitted by jaxnmix:\n", paste0(deparse(object@call, nlines = 8), "\n"), sep = "")
  for (i in seq_along(tables)) {
    cat(sprintf("\n%s (%s-scale):\n", parts$heading[i], sub("^NA$", "link", paste(parts$link[i]))))
    print(tables[[i]], digits = 3)
  }
  if (object@random) {
    cat("\nRandom effects:\n")
    print(sigma(object), digits = 3, row.names = FALSE)
  }
  cat("\nAIC: ", format(object@AIC), "\nNumber of sites: ", nobs(object), "\n", sep = "")
  if (length(object@sitesRemoved)) cat("Sites left out:", object@sitesRemoved, fill = TRUE)
  for (one in object@warnings) cat("", strwrap(one), sep = "\n")
  invisible(tables)
}

setMethod("show", "jaxnmixFit", function(object) invisible(summary(object)))
