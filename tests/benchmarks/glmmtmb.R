# Fits a Poisson mixed model to a long CSV with glmmTMB, and prints one line of JSON.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
if (!is.null(table$east)) table$place <- glmmTMB::numFactor(table$east, table$north)
table$whole <- factor(1)
model <- as.formula(paste("count", arguments[2]))
first <- system.time(fit <- glmmTMB::glmmTMB(model, table, family = poisson))[["elapsed"]]
result <- list(first = first, loglik = -fit$fit$objective, coef = unname(fit$fit$par))
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")
