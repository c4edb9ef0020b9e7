# Predictions from one fit, or averaged over several.

predict.jaxnmixFit <- function(object, type, newdata = NULL, backTransform = TRUE, na.rm = TRUE,
                               appendData = FALSE, level = 0.95, re.form = NULL, ...) {
  refuse_others(...)
  predictions(list(fit = object), type, newdata, backTransform, na.rm, appendData, level, re.form)
}

predict.jaxnmixFitList <- function(object, type, newdata = NULL, backTransform = TRUE,
                                   appendData = FALSE, level = 0.95, ...) {
  refuse_others(...)
  predictions(object@fits, type, newdata, backTransform, TRUE, appendData, level, NULL)
}

predictions <- function(fits, type, newdata, back_transform, drop_sites, append, level, re_form) {
  fit <- fits[[1]]
  part <- submodel(fit, type)
  if (!is.null(re_form) && !identical(re_form, NA)) refuse("`re.form` must be NULL or NA.")
  if (is(newdata, "unmarkedFrame") && part$parameter %in% names(fit@designs)) {
    newdata <- rows_at(read_frame(newdata), fit@designs[[part$parameter]]$level)
  }
  table <- python_predictions(fits, part$parameter, newdata,
                              list(random = is.null(re_form), level = level))
  columns <- c(Predicted = "estimate", SE = "se", lower = "lower", upper = "upper")
  result <- stats::setNames(table[columns], names(columns))
  if (!all(vapply(fits, has_errors, TRUE))) result[-1] <- NA_real_
  if (!back_transform) result <- on_link_scale(result, part$link)
  if (is.null(level)) result <- result["Predicted"]
  if (!is.null(newdata)) return(if (append) cbind(result, newdata) else result)

  design <- fit@designs[[part$parameter]]
  if (fit@fitter != "nmix" && is.null(design)) return(result[1, , drop = FALSE])
  if (append) {
    labels <- table[setdiff(names(table), columns)]
    result <- cbind(result, if (is.null(design)) labels else rows_at(fit@survey, design$level))
  }
  site <- rep(seq_len(fit@sites), each = nrow(result) / fit@sites)
  result[!(drop_sites & site %in% fit@sitesRemoved), , drop = FALSE]
}

python_predictions <- function(fits, parameter, newdata, options) {
  fit <- fits[[1]]
  area <- lapply(fits, function(one) if (parameter == "lam") one@survey$sizes$`site area`)
  if (length(unique(area)) > 1) refuse("These fits differ in `output` or `unitsOut`.")
  rows <- if (!is.null(newdata)) merged(lapply(unname(fits), new_rows, parameter, newdata))
  # Under ZIP, these functions of unmarked predict lambda (1 - psi), as an average does.
  is_mean <- parameter == "lam" && "psi" %in% names(fit) && grepl("^pcount$|Open$", fit@fitter)
  table <- if (length(fits) > 1 || is_mean) {
    python("average", list(lapply(fits, live), parameter, rows), options)
  } else {
    python("method", list(live(fit), "predict", parameter, rows), options)
  }
  if (is.null(newdata) && !is.null(area[[1]])) {
    numbers <- c("estimate", "se", "lower", "upper")
    table[numbers] <- table[numbers] / area[[1]]
  }
  table
}

# newdata with the columns that R makes for these parameters, and sites of one unit of area.
new_rows <- function(fit, parameters, newdata) {
  if (!is.data.frame(newdata)) refuse("`newdata` must be a data frame.")
  rows <- as.data.frame(newdata)
  for (design in fit@designs[intersect(parameters, names(fit@designs))]) {
    columns <- new_columns(design, rows)
    rows[names(columns)] <- columns
  }
  rows[names(fit@survey$sizes)] <- 1
  rows
}

merged <- function(tables) {
  Reduce(x = tables, function(all, one) {
    shared <- intersect(names(all), names(one))
    if (!identical(all[shared], one[shared])) {
      refuse("These fits have a term of one name and two meanings. Predict from each in turn.")
    }
    replace(all, names(one), one)
  })
}

on_link_scale <- function(result, link) {
  if (is.na(link)) refuse("jaxnmix cannot honour `backTransform` for a parameter of your own.")
  link <- stats::make.link(link)
  result[-2] <- lapply(result[-2], link$linkfun)
  result$SE <- result$SE / link$mu.eta(result$Predicted)
  result
}
