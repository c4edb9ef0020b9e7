# From the arguments of one of unmarked's functions to a jaxnmix model, and its fit.

parameter_levels <- c(
  lam = "site", gamma = "step", omega = "step", iota = "step", phi = "period", scale = "period",
  p = "visit"
)

fit_frame <- function(fitter, frame_kind, call, given) {
  given <- checked_arguments(given, fitter, paste0("unmarkedFrame", frame_kind))
  survey <- read_frame(given$data)
  given <- lapply(given, with_own_variables, survey)
  formulas <- formulas_of(given, survey)
  if ("obsNum" %in% all.vars(formulas$p) && is.null(survey$covariates$visit$obsNum)) {
    survey$covariates$visit$obsNum <- gl(survey$periods * survey$occasions, 1,
                                         nrow(survey$y) * survey$periods * survey$occasions)
  }
  designs <- Map(translate, formulas, names(formulas), parameter_levels[names(formulas)],
                 list(survey))
  options <- c(lapply(designs, `[[`, "text"), list(
    mixture = given$mixture, dynamics = if (is.null(given$dynamics)) "closed" else given$dynamics,
    fix = switch(toString(given$fix), gamma = list(gamma = 0), omega = list(omega = 1)),
    protocol = frame_protocol(given$data)
  ))
  if (!is.null(survey$breaks)) {
    survey$sizes <- site_sizes(given)
    options <- with_distances(options, given, survey$sizes)
  }
  model <- python("model", options = options)
  counts <- frame_counts(with_columns(survey, designs))
  parts <- submodels(fitter, given)
  start <- if (!is.null(given$starts)) split_starts(given$starts, model, counts, parts)
  found <- python("fit", list(model, counts),
                  list(K = given$K, start = start, integration = given$integration))
  new_fit(found, fitter, call, given, parts, survey, designs)
}

checked_arguments <- function(given, fitter, frame_class) {
  if (length(absent <- names(Filter(is.name, given)))) refuse(fitter, " needs `", absent[1], "`.")
  if (!is(given$data, frame_class)) {
    refuse(fitter, " needs an ", frame_class, ", not a ", class(given$data)[1],
           ". nmix() takes other data.")
  }
  if (!is.null(given$method)) refuse_others(method = given$method)
  choices <- lapply(formals(fitter, topenv())[intersect(
    c("mixture", "keyfun", "output", "unitsOut", "fix"), names(given)
  )], eval)
  if (!is.null(given$dynamics)) choices$dynamics <- rownames(dynamics_names)
  for (name in names(choices)) given[[name]] <- one_of(given[[name]], choices[[name]], name)
  for (name in intersect(c("se", "immigration"), names(given))) {
    if (!isTRUE(given[[name]] %in% 0:1)) refuse("`", name, "` must be TRUE or FALSE.")
  }
  if (toString(given$fix) %in% c("gamma", "omega") && given$dynamics != "constant") {
    refuse("`fix` needs dynamics = \"constant\". nmix() can fix any parameter.")
  }
  given
}

one_of <- function(value, choices, name) {
  tryCatch(match.arg(value, choices), error = function(cause) {
    refuse("`", name, "` must be one of ", toString(dQuote(choices, FALSE)), ".")
  })
}

# By the names of jaxnmix's parameters.
formulas_of <- function(given, survey) {
  if ("formula" %in% names(given)) given[c("pformula", "lambdaformula")] <- halves(given$formula)
  parameters <- c(
    lambdaformula = "lam", gammaformula = "gamma", omegaformula = "omega", iotaformula = "iota",
    phiformula = "phi", removalformula = "p", distanceformula = "scale",
    pformula = if (is.null(survey$breaks)) "p" else "scale"
  )
  present <- intersect(names(parameters), names(given))
  formulas <- stats::setNames(given[present], parameters[present])
  needs <- c(iota = "immigration = TRUE", phi = "more than one primary period")
  for (name in names(needs)[c(!isTRUE(given$immigration == 1), survey$periods == 1)]) {
    if (!code(formulas[[name]]) %in% c("~1", "NULL")) refuse(name, "formula needs ", needs[name])
    formulas[[name]] <- NULL
  }
  formulas
}

halves <- function(formula) {
  if (!inherits(formula, "formula") || length(formula) != 3 || !is_call_to(formula[[2]], "~")) {
    refuse("`formula` needs two parts, detection and then abundance, such as ~ wind ~ elev.")
  }
  lapply(list(formula[[2]], call("~", formula[[3]])), eval, environment(formula))
}

# Each site's `area`, if lam is to be a density, and its line's `length`, if lines differ.
# In an open model, jaxnmix would put the gains in proportion to a length, and unmarked does not.
site_sizes <- function(given) {
  frame <- given$data
  ends <- range(frame@dist.breaks) * c(m = 1, km = 1000)[[frame@unitsIn]]
  sizes <- list()
  if (frame@survey == "line" && length(unique(frame@tlength)) > 1 && is.null(given$dynamics)) {
    sizes$`line length` <- frame@tlength
  }
  if (given$output == "density") {
    square_metres <- switch(frame@survey,
      point = rep(pi * diff(ends^2), nrow(frame@y)),
      line = 2 * diff(ends) * frame@tlength * c(m = 1, km = 1000)[[frame@unitsIn]]
    )
    sizes$`site area` <- square_metres / c(ha = 1e4, kmsq = 1e6)[[given$unitsOut]]
  }
  sizes
}

with_distances <- function(options, given, sizes) {
  keys <- c(halfnorm = "halfnormal", exp = "exponential", hazard = "hazard", uniform = "uniform")
  options$protocol[c("key", "scale")] <- list(keys[[given$keyfun]], options$scale)
  options$scale <- NULL
  if (!is.null(sizes$`line length`)) {
    # It is for the report's densities, so the offset that comes with it is taken away again.
    options$protocol$length <- "line length"
    options$lam <- paste(options$lam, "+ offset(-log(`line length`))")
  } else if (given$data@survey == "line" && length(unique(given$data@tlength)) == 1) {
    options$protocol$length <- given$data@tlength[[1]]
  }
  if (!is.null(sizes$`site area`)) options$lam <- paste(options$lam, "+ offset(log(`site area`))")
  options
}

with_columns <- function(survey, designs) {
  survey$covariates$site <- c(survey$covariates$site, survey$sizes)
  for (design in designs) {
    columns <- design$columns
    if (design$level == "step") {
      steps <- match(seq_len(nrow(survey$y) * survey$periods), row_positions(survey, "step")$period)
      columns <- lapply(columns, `[`, steps)
    }
    group <- sub("step", "period", design$level)
    survey$covariates[[group]] <- c(survey$covariates[[group]], columns)
  }
  survey
}

# One long vector, in the order of coef(), and then any standard deviations of random effects.
split_starts <- function(starts, model, counts, parts) {
  sizes <- unlist(python("sizes", list(model, counts)))
  own <- sizes[intersect(parts$parameter, names(sizes))]
  if (length(starts) == sum(sizes)) own <- c(own, sizes[setdiff(names(sizes), names(own))])
  if (!is.numeric(starts) || length(starts) != sum(own)) {
    refuse("`starts` needs ", sum(own), " numbers: ", toString(paste(own, "for", names(own))),
           ". Or leave it out, and jaxnmix tries several.")
  }
  lapply(split(as.numeric(starts), rep(names(own), own)), array)
}
