# Simulated surveys with untidy covariates.

site_covariates <- function(sites) {
  pick <- function(labels) sample(rep_len(labels, sites))
  covariates <- data.frame(
    elev = rnorm(sites), tree.cover = runif(sites, 10, 90), area = runif(sites, 0.7, 1.5),
    habitat = factor(pick(c("wood", "Marsh", "open field")), c("wood", "open field", "Marsh")),
    grazing = ordered(pick(c("low", "mid", "high")), c("low", "mid", "high")),
    burnt = pick(c(TRUE, FALSE)), region = factor(pick(letters[1:10]))
  )
  covariates$`water depth` <- rnorm(sites)
  covariates$slope <- scale(rnorm(sites))
  covariates
}

# Sites by periods.
abundances <- function(elev, periods, kind) {
  sites <- length(elev)
  n <- matrix(rnbinom(sites, mu = exp(1.3 + 0.3 * elev), size = 4) * rbinom(sites, 1, 0.85))
  for (t in seq_len(periods - 1)) {
    changed <- rbinom(sites, n[, t], 0.6) + rpois(sites, 0.7 + 0.2 * n[, t])
    n <- cbind(n, if (kind == "open") changed else n[, 1])
  }
  if (kind == "available") n[] <- rbinom(length(n), n, 0.6)
  n
}

# `cells` are multinomial probabilities. Without them there are three repeated counts.
survey <- function(periods = 1, kind = "closed", cells = NULL, occasions = 3, sites = 60) {
  set.seed(1)
  covariates <- site_covariates(sites)
  n <- c(t(abundances(covariates$elev, periods, kind)))
  draw <- function(n) {
    if (is.null(cells)) return(rbinom(3, n, 0.55))
    rmultinom(1, n, c(cells, 1 - sum(cells)))[seq_along(cells)]
  }
  visits <- sites * periods * occasions
  layout <- list(
    y = matrix(sapply(n, draw), sites, byrow = TRUE), siteCovs = covariates,
    obsCovs = data.frame(
      wind = rnorm(visits), observer = factor(sample(c("Zoe", "Al"), visits, TRUE), c("Zoe", "Al"))
    )
  )
  if (kind == "closed") return(layout)
  c(layout, list(numPrimary = periods, yearlySiteCovs = data.frame(
    rain = rnorm(sites * periods), year = factor(rep(2000 + seq_len(periods), sites))
  )))
}

frame_of <- function(kind, layout, ...) {
  layout[names(list(...))] <- list(...)
  do.call(getExportedValue("unmarked", paste0("unmarkedFrame", kind)), layout)
}

distance_frame <- function(kind, survey, periods = 1, process = "closed", unitsIn = "m") {
  cells <- if (survey == "line") c(0.25, 0.22, 0.13, 0.05) else c(0.06, 0.17, 0.17, 0.09)
  layout <- survey(periods, process, cells)
  layout$obsCovs <- NULL
  metre <- c(m = 1, km = 0.001)[[unitsIn]]
  if (survey == "line") layout$tlength <- 500 * layout$siteCovs$area * metre
  frame_of(kind, layout, dist.breaks = 0:4 * 20 * metre, survey = survey, unitsIn = unitsIn)
}

new_sites <- function() {
  set.seed(2)
  cbind(site_covariates(4), wind = c(-1, 0, 1, 2), observer = "Al", rain = c(1, 0, -1, 2),
        year = "2002")
}

# Point counts with three bands and three intervals, as totals by each.
gdr_frame <- function(periods) {
  layout <- survey(periods, "available", c(outer(c(0.105, 0.27, 0.32), c(0.6, 0.28, 0.07))))
  cells <- array(t(layout$y), c(3, 3, periods, 60))
  totals <- function(axes) t(matrix(apply(cells, axes, sum), ncol = 60))
  frame_of("GDR", layout[-1], yDistance = totals(c(1, 3, 4)), yRemoval = totals(2:4),
           dist.breaks = 0:3 * 25, unitsIn = "m", period.lengths = c(2, 3, 2))
}

with_holes <- function(layout) {
  layout$y[cbind(c(1, 3, 8, 9), c(1, 2, 2, 1))] <- NA
  layout$y[5, ] <- NA
  layout$siteCovs$elev[7] <- NA
  layout
}

passes <- c(0.5, 0.25, 0.125)
two_observers <- c(0.3, 0.2, 0.3)
