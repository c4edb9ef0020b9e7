# Any jaxnmix model, and the results that unmarked has no name for.

nmix <- function(data, lam = ~1, ..., read = list(), K = NULL, start = NULL, method = NULL,
                 integration = NULL, progress = NULL) {
  given <- c(as.list(environment()), list(...))
  options <- list(lam = lam, ...)
  protocol <- options[["protocol"]]
  if (is.vector(protocol, "list")) {
    names(protocol) <- c("name", allNames(protocol)[-1])
  }
  survey <- list()
  if (is(data, "unmarkedFrame")) {
    if (length(read)) refuse("`read` is for a data frame or a file, and not for a frame.")
    survey <- read_frame(data)
    if (is.null(protocol) || !is.null(survey$breaks)) protocol <- with_frame(protocol, data)
    if (identical(attr(data, "survey"), "line")) survey$covariates$site$tlength <- data@tlength
    if (anyDuplicated(known <- covariate_names(survey))) {
      refuse("The frame has two covariates called ", known[duplicated(known)][1], ". Rename one.")
    }
    counts <- frame_counts(survey)
  } else {
    counts <- table_counts(data, protocol, read)
  }
  options$protocol <- protocol
  found <- python("fit", list(python("model", options = options), counts), list(
    K = K, start = if (!is.null(start)) lapply(start, array), method = method,
    integration = integration, progress = progress
  ))
  new_fit(found, "nmix", match.call(), given, submodels("nmix", given), survey)
}

# The frame's own protocol, with any further options of a distance survey.
with_frame <- function(protocol, frame) {
  own <- frame_protocol(frame)
  if (identical(attr(frame, "survey"), "line")) own$length <- "tlength"
  if (length(protocol) && !identical(protocol[[1]], "distance")) {
    refuse("This frame holds distances, so its protocol is \"distance\".")
  }
  if (is.list(protocol)) own[names(protocol)] <- protocol
  own
}

table_counts <- function(data, protocol, read) {
  if (is.character(data) && length(data) == 1) {
    data <- path.expand(data)
  } else if (!is.data.frame(data)) {
    refuse("`data` must be an unmarked frame, a data frame or the path of a file.")
  }
  kind <- "counts"
  if (is.list(protocol) && identical(protocol$name, "distance")) {
    kind <- "distance"
    read$breaks <- protocol$breaks
  } else if (any(c("history", "first") %in% names(read))) {
    kind <- "capture"
    if (is.character(protocol) || is.list(protocol)) read$protocol <- protocol[[1]]
  } else if (is.data.frame(data)) {
    usual <- c(site = "site", count = "count", visit = "visit", period = "period", period = "year")
    read <- c(read, usual[usual %in% setdiff(names(data), unlist(read))])
    read <- read[!duplicated(names(read))]
  }
  python("counts_from_table", list(data, kind), read)
}

nmix_abundance <- function(fit, ...) ask(fit, "abundance", ...)

nmix_trend <- function(fit, ...) ask(fit, "trend", ...)

density.jaxnmixFit <- function(x, ...) ask(x, "density", ...)

nmix_site_abundance <- function(fit, ...) python("site_abundance", list(live(fit)), list(...))

nmix_check <- function(fit, ...) python("check", list(with_real_cells(fit)), list(...))

nmix_report <- function(fit, path, ...) {
  python("report", list(with_real_cells(fit), path.expand(path)), list(...))
  invisible(path)
}

# A method of the Python fit. New rows need the columns that R made for the formulas.
ask <- function(fit, method, ...) {
  further <- list(...)
  if (!is.null(further[["newdata"]])) {
    further$newdata <- new_rows(fit, names(fit@designs), further$newdata)
  }
  is_named <- nzchar(allNames(further))
  python("method", c(list(live(fit), method), unname(further[!is_named])), further[is_named])
}

with_real_cells <- function(fit) {
  found <- live(fit)
  if (!is.null(fit@survey$intervals)) {
    refuse("The checks need a count for each band in each interval, and this frame has only their ",
           "totals. Give nmix() a table with a row for each detection.")
  }
  found
}
