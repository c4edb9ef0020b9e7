# The comparison with unmarked, which runs beside us.

# A script sees unmarked's S4 generics, where the package's own code sees those of stats.
for (name in c("coef", "confint", "fitted", "logLik", "predict", "residuals", "sigma", "simulate",
               "summary", "update", "vcov")) {
  assign(name, getExportedValue("unmarked", name))
}

expect_near <- function(ours, theirs, tolerance = 2e-3) {
  ours <- unname(as.matrix(ours))
  theirs <- unname(as.matrix(theirs))
  testthat::expect_identical(is.na(ours), is.na(theirs))
  testthat::expect_lt(max(abs(ours - theirs) / pmax(abs(theirs), 0.1), na.rm = TRUE), tolerance)
}

# unmarked starts a little way from our estimates, to save time, and finds its own maximum.
fit_both <- function(fitter, ..., theirs = list()) {
  ours <- getExportedValue("jaxnmix", fitter)(...)
  search <- list(starts = unname(coef(ours)) + 0.02, control = list(reltol = 1e-12, maxit = 500))
  arguments <- c(list(...), theirs, search)
  list(ours = ours,
       theirs = suppressWarnings(do.call(getExportedValue("unmarked", fitter), arguments)))
}

expect_as_unmarked <- function(fitter, ..., fitted = TRUE) {
  both <- fit_both(fitter, ...)
  ours <- both$ours
  theirs <- both$theirs
  testthat::expect_identical(names(coef(ours)), names(coef(theirs)))
  testthat::expect_identical(names(ours), names(theirs))
  testthat::expect_equal(nobs(ours), unmarked::sampleSize(theirs))
  expect_near(coef(ours), coef(theirs))
  expect_near(SE(ours), SE(theirs))
  omits_constant <- fitter %in% c("gmultmix", "multmixOpen", "gdistsamp", "distsampOpen")
  constant <- omits_constant * sum(lfactorial(ours@data@y), na.rm = TRUE)
  testthat::expect_lt(abs(AIC(ours) - theirs@AIC - 2 * constant), 2e-3)
  # unmarked cannot always predict the parameters that take no formula.
  for (type in setdiff(names(ours), c("alpha", "psi", "scale"))) {
    is_mean <- "psi" %in% names(ours) && type == names(ours)[1] && !startsWith(fitter, "g")
    columns <- if (is_mean) 1 else 1:4
    for (newdata in list(list(), list(new_sites()))) { # nolint: object_usage.
      predicted <- function(fit) do.call(predict, c(list(fit, type), newdata))[columns]
      expect_near(predicted(ours), suppressWarnings(predicted(theirs)), 5e-3)
    }
  }
  if (fitted) expect_near(unlist(fitted(ours)), unlist(fitted(theirs)))
  invisible(both)
}
