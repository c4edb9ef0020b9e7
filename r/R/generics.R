# unmarked's ways on from a fit: lists, linear combinations, site abundance and the bootstrap.

setClass("jaxnmixFitList", representation(fits = "list"))

fitList <- function(..., fits = NULL, autoNames = c("object", "formula")) {
  if (...length() && !is.null(fits)) refuse("Give the fits one by one or as `fits`, not both.")
  written <- vapply(as.list(substitute(list(...)))[-1], function(x) deparse(x, nlines = 1), "")
  if (is.null(fits)) fits <- list(...) else written <- as.character(seq_along(fits))
  by_formula <- one_of(autoNames, c("object", "formula"), "autoNames") == "formula"
  is_ours <- vapply(fits, is, TRUE, "jaxnmixFit")
  if (!any(is_ours) && by_formula) return(unmarked::fitList(fits = fits, autoNames = "formula"))
  if (any(is_ours) && !all(is_ours)) {
    refuse("Fit every model in the list with jaxnmix. unmarked's AIC can differ by a constant.")
  }
  if (by_formula) written <- vapply(fits, formula_text, "")
  names(fits) <- make.unique(ifelse(nzchar(allNames(fits)), allNames(fits), written))
  if (!any(is_ours)) return(unmarked::fitList(fits = fits))
  new("jaxnmixFitList", fits = fits)
}

formula_text <- function(fit) {
  formulas <- Filter(function(x) inherits(x, "formula"), fit@arguments)
  order <- intersect(c(names(formals(fit@fitter, topenv())), names(formulas)), names(formulas))
  paste(vapply(formulas[order], code, ""), collapse = " ")
}

setMethod("modSel", "jaxnmixFitList", function(object, ...) {
  refuse_others(...)
  table <- python("compare", list(lapply(object@fits, live)))
  each <- function(name) vapply(object@fits[table$model], slot, 0, name)
  data.frame(
    model = table$model, nPars = table$k, negLogLike = each("negLogLike"), AIC = each("AIC"),
    delta = table$delta, AICwt = table$weight, cumltvWt = cumsum(table$weight)
  )
})

setMethod("show", "jaxnmixFitList", function(object) print(modSel(object)[-1]))

setClass("jaxnmixLinComb", representation(
  fit = "jaxnmixFit", type = "character", weights = "matrix", link = "character"
))

setMethod("linearComb", "jaxnmixFit", function(obj, coefficients, type, ...) {
  refuse_others(...)
  weights <- rbind(coefficients, deparse.level = 0)
  size <- length(positions(obj, submodel(obj, type)$type))
  if (!is.numeric(weights) || ncol(weights) != size) {
    refuse("`coefficients` needs ", size, " numbers in each row, one for each of ", type, "'s.")
  }
  new("jaxnmixLinComb", fit = obj, type = type, weights = weights, link = "identity")
})

setMethod("backTransform", "jaxnmixLinComb", function(obj, ...) {
  refuse_others(...)
  obj@link <- submodel(obj@fit, obj@type)$link
  obj
})

setMethod("backTransform", "jaxnmixFit", function(obj, type, ...) {
  if (!identical(obj@coefficients$term[positions(obj, submodel(obj, type)$type)], "Intercept")) {
    refuse(type, " has covariates. Use predict(), or backTransform(linearComb()).")
  }
  backTransform(linearComb(obj, 1, type), ...)
})

contrast <- function(fit, parameter, terms, weights, ...) {
  table <- python("contrast", list(live(fit), parameter, as.list(terms), weights), list(...))
  if (!has_errors(fit)) table[c("se", "lower", "upper")] <- NA_real_
  table
}

combined <- function(x, ...) {
  own <- x@fit@coefficients[positions(x@fit, x@type), ]
  contrast(x@fit, own$parameter[1], own$term, x@weights, link = x@link, ...)
}

coef.jaxnmixLinComb <- function(object, ...) combined(object, ...)$estimate

setMethod("SE", "jaxnmixLinComb", function(obj, ...) combined(obj, ...)$se)

confint.jaxnmixLinComb <- function(object, parm, level = 0.95, ...) {
  interval(combined(object, level = level, ...), level)[parm, , drop = FALSE]
}

setMethod("show", "jaxnmixLinComb", function(object) {
  print(data.frame(Estimate = coef(object), SE = SE(object)), digits = 3, row.names = FALSE)
})

setClass("jaxnmixRanef", representation(fit = "jaxnmixFit", table = "data.frame"))

setMethod("ranef", "jaxnmixFit", function(object, ...) {
  refuse_others(...)
  new("jaxnmixRanef", fit = object, table = nmix_site_abundance(object))
})

setMethod("bup", "jaxnmixRanef", function(object, stat = c("mean", "mode"), ...) {
  refuse_others(...)
  column <- sub("mean", "estimate", one_of(stat, c("mean", "mode"), "stat"))
  drop(by_site(object@table[[column]], object@fit))
})

# Sites by the two ends, and by periods in an open model.
confint.jaxnmixRanef <- function(object, parm, level = 0.95, ...) {
  table <- nmix_site_abundance(object@fit, level = level, ...)
  ends <- lapply(table[c("lower", "upper")], by_site, object@fit)
  names(ends) <- paste0(50 + c(-50, 50) * level, "%")
  drop(aperm(simplify2array(ends), c(1, 3, 2))[parm, , , drop = FALSE])
}

# A closed model has one N for each site, however many periods it has.
by_site <- function(values, fit) {
  values <- matrix(values, fit@sites, byrow = TRUE)
  if (grepl("^nmix$|Open$", fit@fitter)) values else values[, 1, drop = FALSE]
}

setMethod("show", "jaxnmixRanef", function(object) print(object@table))

# The result is unmarked's own class, so it prints and plots as a script expects.
setMethod("parboot", "jaxnmixFit", function(object, statistic = NULL, nsim = 10, ...) {
  do.call(refuse_others, list(...)[...names() %in% c("report", "parallel", "ncores", "seed")])
  if (!is(object@data, "unmarkedFrame")) refuse("parboot needs a fit to an unmarked frame.")
  if (is.null(statistic)) {
    statistic <- function(fit) c(SSE = sum(unlist(residuals(fit))^2, na.rm = TRUE))
  }
  observed <- statistic(object, ...)
  replicates <- lapply(simulate(object, nsim), function(y) {
    frame <- object@data
    slots <- if (is.list(y)) c(y, list(y = y$yRemoval)) else list(y = y)
    for (name in names(slots)) slot(frame, name) <- slots[[name]]
    statistic(update(object, data = frame), ...)
  })
  new(getClass("parboot", where = asNamespace("unmarked")), call = object@call, t0 = observed,
      t.star = do.call(rbind, replicates))
})

no_plot <- function(x, ...) refuse("jaxnmix draws no plots in R. nmix_report() has its figures.")
