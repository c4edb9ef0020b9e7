frame <- frame_of("PCount", survey())
open <- frame_of("PCO", survey(3, "open", sites = 30))

test_that("Python's warnings and errors keep their classes, and have no traceback", {
  warning <- expect_warning(fit <- pcount(~1 ~ 1, frame, K = 9), class = "TruncationWarning")
  expect_s3_class(warning, "JaxnmixWarning")
  expect_output(print(fit), "K = 9 is too small")
  error <- expect_error(pcount(~1 ~ 1, frame, K = 3), class = "InputError")
  expect_match(conditionMessage(error), "^K = 3 is below a count[^\n]*$")
})

test_that("nothing is ignored", {
  fit <- pcount(~1 ~ elev, frame)
  own <- frame_of("MPois", survey(), piFun = "mine", obsToY = diag(3))
  refusals <- alist(
    "`method`" = pcount(~1 ~ 1, frame, method = "Nelder-Mead"),
    "`engine`, `control`" = pcount(~1 ~ 1, frame, engine = "R", control = list()),
    "`dynamics`" = pcount(~1 ~ 1, frame, dynamics = "trend"),
    "`mixture` must be" = pcount(~1 ~ 1, frame, mixture = "Poisson"),
    "`starts` needs 2" = pcount(~1 ~ 1, frame, starts = 1:3),
    "needs `data`" = pcount(~1 ~ 1),
    "two parts" = pcount(~elev, frame),
    "'Elev' not found" = pcount(~1 ~ Elev, frame),
    "wind varies within a site" = pcount(~1 ~ wind, frame),
    "needs an unmarkedFramePCount" = pcount(~1 ~ 1, open),
    "immigration = TRUE" = pcountOpen(~1, ~1, ~1, ~1, open, iotaformula = ~elev),
    "omega" = pcountOpen(~1, ~1, ~elev, ~1, open, dynamics = "trend"),
    "both fixed and given a formula" = pcountOpen(~1, ~elev, ~1, ~1, open, fix = "gamma"),
    "`fix` needs" = pcountOpen(~1, ~1, ~1, ~1, open, fix = "omega", dynamics = "ricker"),
    "has no scale" = distsamp(~elev ~ 1, distance_frame("DS", "line"), "uniform"),
    "`mine`" = multinomPois(~1 ~ 1, own),
    "`type` must be" = predict(fit, "gamma"),
    "`se.fit`" = predict(fit, "state", se.fit = TRUE),
    "has covariates" = backTransform(fit, "state"),
    "`nullmod`" = modSel(fitList(fit), nullmod = "fit"),
    "`parallel`" = parboot(fit, parallel = TRUE),
    "no plots" = plot(ranef(fit)),
    "'colour'" = nmix(frame, colour = "red"),
    "`read` is for" = nmix(frame, read = list(site = "plot"))
  )
  for (cause in names(refusals)) {
    expect_error(eval(refusals[[cause]]), cause, fixed = TRUE, class = "InputError")
  }
})

test_that("starts reach the parameters in unmarked's order", {
  starts <- c(1, 0, 0, 0, NA, 0)
  expect_error(pcountOpen(~elev, ~1, ~1, ~1, open, "NB", starts = starts), "start for p ")
  fit <- pcount(~1 ~ elev, frame, starts = c(0, 0, 0))
  expect_near(coef(fit), coef(unmarked::pcount(~1 ~ elev, frame, K = 60)))
})
