# A formula goes to Python as it is written, if it is sure to mean there what it means in R.
# Otherwise R makes the model matrix, and its columns go as covariates. That covers ordered factors,
# contrasts, any R function, and variables from the formula's environment.

shared_functions <- c(
  "I", "(", "+", "-", "*", "/", "^", "offset", "log", "exp", "sqrt", "scale", "poly", "factor",
  "as.factor"
)

# Only Python knows these.
random_functions <- c("|", "||", "s", "gp", "ar1")

# The formula's `text` for Python, any `columns` that it needs, and the means to make them again.
translate <- function(formula, parameter, level, survey) {
  if (!inherits(formula, "formula") || length(formula) != 2) {
    refuse("The formula for ", parameter, " must have one side, such as ~ 1 or ~ elev.")
  }
  rows <- rows_at(survey, level, all.vars(formula))
  in_frame <- covariate_names(survey)
  terms <- explained(parameter, stats::terms(formula))
  variables <- as.list(attr(terms, "variables"))[-1]
  is_random <- vapply(variables, is_call_to, TRUE, random_functions)
  random_names <- unlist(lapply(variables[is_random], all.vars))
  twice <- in_frame[duplicated(in_frame)]
  if (length(clash <- intersect(random_names, twice))) {
    refuse("The frame has two covariates called ", clash[1], ". Rename one of them.")
  }
  outside <- variables_outside(formula, in_frame)
  by_row <- Filter(function(x) NROW(x) == nrow(rows), outside)
  design <- list(text = code(formula), level = level, formula = formula)
  design$columns <- lapply(by_row[intersect(names(by_row), random_names)], labels_as_factor)
  if (all(vapply(variables[!is_random], is_shared, TRUE, rows[setdiff(names(rows), twice)]))) {
    return(design)
  }

  fixed <- formula
  for (one in variables[is_random]) fixed <- stats::update(fixed, bquote(~ . - (.(one))))
  if (length(finer <- intersect(setdiff(all.vars(fixed), names(rows)), in_frame))) {
    refuse(finer[1], " varies within a ", if (level == "site") "site" else "period",
           ", so the formula for ", parameter, " cannot use it.")
  }
  for (name in names(by_row)) rows[[name]] <- by_row[[name]]
  design$rows <- rows[intersect(names(rows), all.vars(fixed))]
  frame <- explained(parameter, stats::model.frame(
    fixed, design$rows, na.action = stats::na.pass, drop.unused.levels = TRUE
  ))
  matrix <- explained(parameter, stats::model.matrix(attr(frame, "terms"), frame))
  design[c("parameter", "terms", "contrasts")] <-
    list(parameter, attr(frame, "terms"), attr(matrix, "contrasts"))
  design$levels <- stats::.getXlevels(design$terms, frame)
  design$made <- matrix_columns(design, design$rows)
  design$columns <- c(design$columns, design$made)
  labels <- as.character(colnames(matrix))[attr(matrix, "assign") > 0]
  design$labels <- stats::setNames(labels, names(design$made)[seq_along(labels)])
  is_offset <- seq_along(design$made) > length(labels)
  parts <- sprintf(c("`%s`", "offset(`%s`)")[1 + is_offset], names(design$made))
  random <- vapply(variables[is_random], function(one) sprintf("(%s)", code(one)), "")
  design$text <- paste("~", paste(c(attr(terms, "intercept"), parts, random), collapse = " + "))
  design
}

variables_outside <- function(formula, in_frame) {
  found <- mget(setdiff(all.vars(formula), in_frame), environment(formula), inherits = TRUE,
                ifnotfound = list(NULL))
  Filter(function(x) length(x) && !is.function(x), found)
}

# A fit keeps its own copy of them, since they may change or be gone before it predicts or refits.
with_own_variables <- function(x, survey) {
  if (inherits(x, "formula")) {
    outside <- variables_outside(x, covariate_names(survey))
    environment(x) <- list2env(outside, parent = environment(x))
  }
  x
}

is_call_to <- function(x, functions) is.call(x) && deparse1(x[[1]]) %in% functions

is_shared <- function(x, rows, nested = FALSE) {
  if (is.call(x)) {
    return(is_call_to(x, shared_functions) && is.null(names(x)) && has_treatment_contrasts() &&
             all(vapply(as.list(x)[-1], is_shared, TRUE, rows, nested = TRUE)))
  }
  value <- if (is.name(x)) rows[[as.character(x)]] else x
  is_label <- (is.factor(value) && !is.ordered(value)) || is.logical(value)
  (is.numeric(value) && NCOL(value) == 1 && !is.object(value)) ||
    (is_label && !nested && has_treatment_contrasts() && is.null(attr(value, "contrasts")))
}

has_treatment_contrasts <- function() getOption("contrasts")[[1]] == "contr.treatment"

explained <- function(parameter, value) {
  tryCatch(value, error = function(cause) {
    refuse("In the formula for ", parameter, ": ", conditionMessage(cause))
  })
}

matrix_columns <- function(design, rows) {
  frame <- stats::model.frame(design$terms, rows, na.action = stats::na.pass, xlev = design$levels)
  matrix <- stats::model.matrix(design$terms, frame, design$contrasts)
  matrix <- cbind(matrix[, attr(matrix, "assign") > 0, drop = FALSE],
                  offset = as.vector(stats::model.offset(frame)))
  columns <- lapply(seq_len(ncol(matrix)), function(j) unname(matrix[, j]))
  names <- sprintf("%s: %s", design$parameter, gsub("`", "", colnames(matrix)))
  stats::setNames(columns, make.unique(names))
}

# The model matrix for new rows. They are put below the fitted ones, which gives them the same
# levels, and shows up a term such as I(x - mean(x)) that would be centred afresh.
new_columns <- function(design, newdata) {
  if (is.null(design$terms)) return(list())
  if (length(absent <- setdiff(names(design$rows), names(newdata)))) {
    refuse("newdata has no column ", absent[1], ".")
  }
  newdata <- newdata[names(design$rows)]
  is_factor <- vapply(design$rows, is.factor, TRUE)
  newdata[is_factor] <- lapply(newdata[is_factor], as.character)
  both <- explained(design$parameter, matrix_columns(design, rbind(design$rows, newdata)))
  old <- seq_len(nrow(design$rows))
  if (!isTRUE(all.equal(lapply(both, `[`, old), design$made))) {
    refuse(code(design$formula), " gives other values once newdata is added. Check the types of ",
           "its columns, and compute any term that uses all rows, such as x - mean(x), beforehand.")
  }
  lapply(both, `[`, -old)
}

# Python's habitat[T.wood] and poly(x, 2)[1] are R's habitatwood and poly(x, 2)1.
term_labels <- function(terms, design) {
  labels <- gsub("\\[(T\\.)?(.*?)\\](:|$)", "\\2\\3", terms, perl = TRUE)
  known <- terms %in% names(design$labels)
  replace(replace(labels, known, design$labels[terms[known]]), terms == "Intercept", "(Intercept)")
}
