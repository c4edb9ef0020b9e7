# What unmarked calls each of jaxnmix's parameters: its `type`, the `prefix` of its coefficients,
# and its `heading` in a summary. They are in the order of coef().

dynamics_names <- rbind(
  constant = c(gamma = "gamConst", omega = "omega"),
  autoreg = c("gamAR", "omega"),
  notrend = c("gamma", "omega"),
  trend = c("gamTrend", "omega"),
  ricker = c("gamRicker", "omCarCap"),
  gompertz = c("gamGomp", "omCarCap")
)

submodels <- function(fitter, given) {
  parts <- rbind(
    lam = c(type = "lambda", prefix = "lam", heading = "Abundance", link = "log"),
    gamma = c("gamma", "gamma", "Recruitment", "log"),
    omega = c("omega", "omega", "Apparent Survival", "logit"),
    phi = c("phi", "phi", "Availability", "logit"),
    p = c("det", "p", "Detection", "logit"),
    scale = c("det", "p", "Detection", "log"),
    iota = c("iota", "iota", "Immigration", "log"),
    shape = c("scale", "scale", "Hazard-rate shape", "log"),
    alpha = c("alpha", "alpha", "Dispersion", "log"),
    psi = c("psi", "psi", "Zero-inflation", "logit"),
    exponent = c("exponent", "exponent", "Exponent of recruitment", "identity"),
    gain_alpha = c("gain_alpha", "gain_alpha", "Dispersion of gains", "log"),
    behavior = c("behavior", "behavior", "Behavioural response", "identity"),
    sigma = c("sigma", "sigma", "Heterogeneity in detection", "log")
  )
  dynamics <- toString(given$dynamics)
  if (dynamics %in% c("trend", "ricker", "gompertz")) parts["gamma", "heading"] <- "Growth Rate"
  if (dynamics %in% c("ricker", "gompertz")) {
    parts["omega", c("heading", "link")] <- c("Carrying Capacity", "log")
  }
  if (identical(given$output, "density")) {
    parts["lam", "heading"] <- paste("Density per", given$unitsOut)
  }
  if (fitter == "nmix") {
    parts[, c("type", "prefix")] <- rownames(parts)
  } else if (nzchar(dynamics)) {
    parts[c("gamma", "omega"), "prefix"] <- dynamics_names[dynamics, ]
    parts["scale", "prefix"] <- "sigma"
  } else if (fitter == "distsamp") {
    parts["shape", "prefix"] <- "p"
  } else if (!fitter %in% c("pcount", "occuRN")) {
    parts["lam", "prefix"] <- "lambda"
  }
  if ("formula" %in% names(given)) parts["lam", "type"] <- "state"
  if (fitter == "gdistremoval") {
    parts[c("scale", "p"), 1:3] <- c("dist", "rem", "dist", "rem", "Distance", "Removal")
    parts <- parts[c("lam", "alpha", "psi", "phi", "scale", "shape", "p"), ]
  }
  data.frame(parameter = rownames(parts), parts)
}

# One row of a fit's submodels. Abundance and detection answer to each of their names.
submodel <- function(fit, type) {
  parts <- fit@submodels
  if (!missing(type) && is.character(type) && length(type) == 1) {
    alias <- c(state = "lam", lambda = "lam", det = "p")[type]
    found <- c(which(parts$type == type), which(parts$parameter %in% alias))
    if (length(found)) return(parts[found[1], ])
  }
  refuse("`type` must be one of ", toString(dQuote(parts$type, FALSE)), ".")
}
