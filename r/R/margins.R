# gdistremoval's frame has totals by band and totals by interval, and jaxnmix takes a count for each
# band in each interval. Band and interval are independent, so every table of cells with those
# margins gives the same estimates.

# This table pairs the animals off in order.
cells_with_margins <- function(by_band, by_interval, periods) {
  totals <- lapply(list(band = by_band, interval = by_interval), in_rows, nrow(by_band) * periods)
  both <- do.call(cbind, totals)
  if (!all(rowSums(is.na(both)) %in% c(0, ncol(both)))) {
    refuse("gdistremoval needs all of a period's counts, by band and by interval, or none of them.")
  }
  ends <- lapply(totals, function(y) t(apply(cbind(0, y), 1, cumsum)))
  cell <- expand.grid(lapply(totals, function(y) seq_len(ncol(y))))
  overlap <- pmin(ends$band[, cell$band + 1], ends$interval[, cell$interval + 1]) -
    pmax(ends$band[, cell$band], ends$interval[, cell$interval])
  in_rows(pmax(overlap, 0), nrow(by_band))
}

margins <- function(cells, survey) {
  cell <- expand.grid(band = seq_along(survey$breaks[-1]), interval = seq_along(survey$intervals))
  by_period <- in_rows(cells, nrow(cells) * survey$periods)
  lapply(cell, function(group) in_rows(t(rowsum(t(by_period), group)), nrow(cells)))
}

# Turns the log-likelihood of the cells that were fitted into that of their margins.
margins_constant <- function(fit) {
  cells <- replace(fit@survey$y, is.na(python("fitted", list(live(fit)))), NA)
  by_period <- in_rows(cells, nrow(cells) * fit@survey$periods)
  total <- function(y) sum(lfactorial(y), na.rm = TRUE)
  total(cells) + total(rowSums(by_period)) - total(unlist(margins(cells, fit@survey)))
}

# The same numbers, read row by row into this many rows.
in_rows <- function(y, rows) matrix(t(y), rows, byrow = TRUE)
