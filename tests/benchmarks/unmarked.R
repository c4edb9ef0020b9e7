# Fits a long CSV with pcountOpen, and prints one line of JSON.
#
# Mode "once" fits. Mode "again" also times further fits in the same process. Mode "count" is for
# fits that would take hours: it times single evaluations, and counts those that pcountOpen's own
# optimiser call makes, while the same likelihood is supplied over standard input. Mode "closed"
# fits a list of models with pcount, "random" one with random effects, and "distance" one of
# bands. Mode "power" times powerAnalysis.
suppressMessages(library(unmarked))
arguments <- commandArgs(trailingOnly = TRUE)
options <- jsonlite::fromJSON(arguments[2])
mode <- arguments[3]

table <- read.csv(arguments[1])
if (is.null(table$visit)) table$visit <- 1
if (is.null(table$year)) table$year <- 1
report <- function(result) cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")

if (mode == "power") {
  frame <- unmarkedFramePCount(matrix(NA, nrow(table), 3), siteCovs = table["x"])
  effects <- list(state = c(1, 0.2), det = 0)
  set.seed(1)
  invisible(capture.output(first <- system.time(found <- suppressWarnings(suppressMessages(
    powerAnalysis(frame, model = pcount, formula = ~1 ~ x, effects = effects, nsim = options$n)
  )))[["elapsed"]]))
  slopes <- sapply(found@estimates, function(one) one[2, "Estimate"] / one[2, "SE"])
  report(list(first = first, power = mean(abs(slopes) > 1.96)))
  quit()
}

if (mode == "distance") {
  table <- table[order(table$site, table$year), ]
  periods <- length(unique(table$year))
  y <- matrix(t(table[grep("^y[0-9]", names(table))]),
              ncol = periods * (length(options$distance$breaks) - 1), byrow = TRUE)
  is_point <- identical(options$distance$survey, "point")
  layout <- list(
    y = y, siteCovs = table[!duplicated(table$site), names(table) != "wind"], numPrimary = periods,
    yearlySiteCovs = if (periods > 1) table["wind"], dist.breaks = options$distance$breaks,
    survey = if (is_point) "point" else "line", unitsIn = "m"
  )
  if (!is_point) layout$tlength <- rep(1, nrow(y))
  lam <- as.formula(options$lam)
  scale <- as.formula(options$distance$scale)
  first <- system.time(fit <- if (is.null(options$dynamics)) {
    frame <- do.call(unmarkedFrameDSO, layout)
    distsampOpen(lam, ~1, ~1, scale, frame, K = options$K, starts = options$starts)
  } else {
    gdistsamp(lam, ~1, scale, do.call(unmarkedFrameGDS, layout), mixture = "NB",
              K = c(options$K, options$their_K))
  })[["elapsed"]]
  report(list(first = first, loglik = -fit@negLogLike - sum(lfactorial(y)),
              coef = unname(coef(fit))))
  quit()
}

labels <- lapply(table[c("site", "year", "visit")], function(column) sort(unique(column)))
grid <- expand.grid(rev(labels))
table <- table[match(do.call(paste, grid[3:1]), do.call(paste, table[names(labels)])), ]
covariates <- table[setdiff(names(table), c(names(labels), "count"))]
by <- function(group) {
  if (!length(covariates)) return(NULL)
  aggregate(covariates, list(factor(group, unique(group))), function(x) x[!is.na(x)][1])[-1]
}
y <- matrix(table$count, length(labels$site), byrow = TRUE)

if (mode == "closed") {
  frame <- unmarkedFramePCount(y, siteCovs = by(grid$site), obsCovs = covariates)
  loglik <- function(lam, p, mixture) {
    model <- as.formula(paste(p, lam))
    mixture <- c(poisson = "P", negbin = "NB")[[mixture]]
    -suppressWarnings(pcount(model, frame, mixture = mixture))@negLogLike
  }
  report(list(loglik = unname(with(options$models, mapply(loglik, lam, p, mixture)))))
  quit()
}

if (mode == "random") {
  frame <- unmarkedFramePCount(
    y,
    siteCovs = data.frame(region = factor(by(grid$site)$region)),
    obsCovs = data.frame(observer = factor(covariates$observer))
  )
  model <- as.formula(paste(options$p, options$lam))
  first <- system.time(fit <- pcount(model, frame, K = options$K))[["elapsed"]]
  coef <- unname(c(coef(fit), log(sigma(fit)$sigma)))
  report(list(first = first, loglik = -fit@negLogLike, coef = coef))
  quit()
}

frame <- unmarkedFramePCO(
  y,
  siteCovs = by(grid$site),
  yearlySiteCovs = by(paste(grid$site, grid$year)),
  obsCovs = if (length(covariates)) covariates,
  numPrimary = length(labels$year)
)

formula <- function(name) as.formula(if (is.null(options[[name]])) "~ 1" else options[[name]])
call <- c(lapply(c("lam", "gamma", "omega", "p"), formula), list(data = frame, K = options$K))
call$starts <- options$starts
seconds <- function(expression) system.time(expression)[["elapsed"]]
result <- list()
fitter <- pcountOpen

if (mode == "count") {
  input <- file("stdin", "r")
  counting_optim <- function(start, nll, ...) {
    evaluations <- 0
    supplied <- function(at) {
      evaluations <<- evaluations + 1
      cat(sprintf("%.17g", at), "\n")
      flush(stdout())
      as.numeric(readLines(input, 1))
    }
    found <- optim(start, supplied, ...)
    each <- c(seconds(nll(start)), seconds(found$value <- nll(found$par)))
    result <<- list(evaluations = evaluations, evaluation = mean(each))
    found
  }
  environment(fitter) <- list2env(list(optim = counting_optim), parent = environment(pcountOpen))
}

result$first <- seconds(fit <- suppressWarnings(do.call(fitter, call)))
if (mode == "again") result$again <- median(replicate(5, seconds(do.call(fitter, call))))
report(c(result, list(loglik = -fit@negLogLike, coef = unname(coef(fit)))))
