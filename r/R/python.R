# Starting Python, calling it, and converting what goes each way.

session <- new.env()

# The Python package is installed inside this one, so the two never differ in version.
bundled <- function(...) file.path(system.file("python", package = "jaxnmix"), ...)

python_requirements <- function() {
  lines <- readLines(bundled("pyproject.toml"), warn = FALSE)
  lines <- lines[cumsum(startsWith(lines, "dependencies = [")) > 0][-1]
  sub('^ *"([^"]*)".*', "\\1", lines[cumsum(lines == "]") == 0])
}

.onLoad <- function(libname, pkgname) {
  if (!dir.exists(bundled("jaxnmix"))) {
    stop("The Python sources are missing, because this clone has no symbolic links. ",
         "Clone it again with `git clone -c core.symlinks=true`, and install from there.")
  }
  reticulate::py_require(python_requirements(), python_version = ">=3.11")
}

bridge <- function() {
  if (is.null(session$bridge)) {
    session$bridge <- tryCatch(
      reticulate::import_from_path("jaxnmix_bridge", bundled()),
      error = function(cause) {
        stop(errorCondition(class = "PythonSetupError", paste0(
          "jaxnmix could not start Python with JAX: ", sub("\n.*", "", conditionMessage(cause)),
          "\nreticulate downloads both on first use, unless it finds or is given another Python. ",
          "To make it do so, go online, restart R and begin with\n",
          "  Sys.setenv(RETICULATE_PYTHON = \"managed\")\n",
          "Or set RETICULATE_PYTHON to a Python of your own, 3.11 or later, after\n",
          "  python -m pip install ", paste0('"', python_requirements(), '"', collapse = " "),
          "\nJAX has no build for Intel Macs, or for Windows on ARM."
        )))
      }
    )
  }
  session$bridge
}

# Calls a function of inst/python/jaxnmix_bridge.py. Options that are NULL keep their defaults.
python <- function(name, args = list(), options = list()) {
  if (!all(nzchar(allNames(options)))) refuse("Give each further argument by its name.")
  result <- bridge()$run(name, to_python(args), to_python(Filter(Negate(is.null), options)))
  for (one in result$warnings) warning(warningCondition(one$message, class = unlist(one$classes)))
  if (!is.null(result$error)) {
    stop(errorCondition(result$error$message, class = unlist(result$error$classes)))
  }
  from_python(result$value)
}

refuse <- function(...) stop(errorCondition(paste0(...), class = c("InputError", "ValueError")))

refuse_others <- function(...) {
  if (...length()) {
    given <- allNames(substitute(list(...))[-1])
    refuse("jaxnmix cannot honour ",
           toString(ifelse(nzchar(given), sprintf("`%s`", given), "an unnamed argument")),
           ". Remove it from the call.")
  }
}

to_python <- function(x) {
  if (inherits(x, "formula")) {
    code(x)
  } else if (is.data.frame(x)) {
    list(r_table = python_columns(x), rows = nrow(x))
  } else if (is.vector(x, "list") || (is.vector(x) && !is.null(names(x)))) {
    lapply(x, to_python)
  } else if (is.vector(x, "double") && isTRUE(all(x == round(x) & abs(x) < 2^31))) {
    as.integer(x) # R's users write 50 for a whole number.
  } else {
    x
  }
}

code <- function(x) deparse1(x, backtick = TRUE, control = NULL)

python_columns <- function(table) {
  lapply(Filter(function(x) NCOL(x) == 1 && !is.vector(x, "list"), as.list(table)), python_column)
}

python_column <- function(x) {
  if (is.factor(x)) {
    codes <- replace(as.integer(x) - 1L, is.na(x), -1L)
    list(r_factor = array(codes), levels = as.list(levels(x)))
  } else if (is.logical(x)) {
    python_column(factor(x, c(FALSE, TRUE)))
  } else if (is.character(x)) {
    list(r_text = python_column(factor(x)))
  } else if (inherits(x, c("Date", "POSIXt"))) {
    # The time on the local clock, so that no survey moves to another day.
    list(r_seconds = numbers(as.POSIXct(format(x, "%F %T"), "UTC", "%F %T")))
  } else {
    numbers(x, length(x))
  }
}

# R's NA is a signalling NaN, at which NumPy warns.
numbers <- function(x, shape = if (is.matrix(x)) dim(x) else length(x)) {
  if (!is.null(x)) array(replace(as.numeric(x), is.na(x), NaN), shape)
}

from_python <- function(x) {
  if (is.double(x)) {
    replace(x, is.nan(x), NA)
  } else if (!is.vector(x, "list")) {
    x
  } else if (identical(names(x), "py_table")) {
    list2DF(lapply(x$py_table, function(column) from_python(unlist(column))))
  } else {
    lapply(x, from_python)
  }
}
