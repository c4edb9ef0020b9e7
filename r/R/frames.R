# What an unmarked frame holds, as a plain list that is called a survey.

read_frame <- function(frame) {
  held <- attributes(frame)
  periods <- if (is.null(held$numPrimary)) 1 else held$numPrimary
  covariates <- list(site = held$siteCovs, period = held$yearlySiteCovs, visit = held$obsCovs)
  survey <- list(
    y = held$y, periods = periods, occasions = nrow(held$obsToY) / periods,
    times = held$primaryPeriod, breaks = held$dist.breaks,
    # A slot that is NULL holds a symbol.
    covariates = lapply(covariates, function(x) if (is.list(x)) lapply(x, labels_as_factor))
  )
  if (is(frame, "unmarkedFrameGDR")) {
    survey$intervals <- frame@period.lengths
    survey$occasions <- length(survey$intervals)
    survey$y <- cells_with_margins(frame@yDistance, frame@yRemoval, periods)
  } else if (!is.null(survey$breaks)) {
    survey$occasions <- length(survey$breaks) - 1
    survey$covariates["visit"] <- list(NULL)
  }
  survey
}

covariate_names <- function(survey) unlist(lapply(survey$covariates, names))

labels_as_factor <- function(x) if (is.character(x)) factor(x) else x

frame_protocol <- function(frame) {
  held <- attributes(frame)
  if (!is.null(held$dist.breaks)) {
    protocol <- list(name = "distance", breaks = held$dist.breaks, survey = held$survey,
                     unit = held$unitsIn)
    protocol$intervals <- if (!is.null(held$period.lengths)) as.list(held$period.lengths)
    protocol
  } else if (!is.null(held$piFun)) {
    switch(held$piFun,
      # A dependent second observer is a second pass. To unmarked, a pass with no count was made.
      depDoublePiFun = ,
      removalPiFun = list(name = "removal", missing_passes = "lost"),
      doublePiFun = "double",
      refuse("jaxnmix cannot differentiate the R function `", held$piFun, "`. Give the frame a ",
             "`type`, or use nmix() with a protocol such as \"capture\" or ",
             "list(\"removal\", lengths = c(2, 3, 5)).")
    )
  } else if (is(frame, "unmarkedFrameOccu")) {
    "presence"
  } else {
    "count"
  }
}

frame_counts <- function(survey) {
  covariates <- lapply(survey$covariates, python_columns)
  # Python takes a name once. A finer covariate of the same name arrives in a model matrix.
  covariates$period[names(covariates$site)] <- NULL
  covariates$visit[c(names(covariates$site), names(covariates$period))] <- NULL
  python("counts_from_frame", list(numbers(survey$y), covariates), list(
    n_periods = survey$periods, occasions = survey$occasions, times = numbers(survey$times)
  ))
}

# The rows of a level, as positions in the covariates that it can see, finest first.
# A step leads from one period to the next, so the last period has none.
row_positions <- function(survey, level) {
  each <- switch(level, site = 1, visit = survey$periods * survey$occasions, survey$periods)
  row <- seq_len(nrow(survey$y) * each)
  if (level == "step") row <- row[row %% each != 0]
  site <- list(site = ceiling(row / each))
  switch(level,
    site = site,
    visit = c(list(visit = row, period = ceiling(row / survey$occasions)), site),
    c(list(period = row), site)
  )
}

rows_at <- function(survey, level, wanted = covariate_names(survey)) {
  positions <- row_positions(survey, level)
  rows <- list2DF(nrow = length(positions$site))
  for (group in names(positions)) {
    own <- survey$covariates[[group]]
    for (name in setdiff(intersect(names(own), wanted), names(rows))) {
      rows[[name]] <- take_rows(own[[name]], positions[[group]])
    }
  }
  rows
}

take_rows <- function(x, i) if (is.null(dim(x))) x[i] else x[i, , drop = FALSE]
