\name{nmix}
\alias{nmix}
\title{Fit any jaxnmix model}
\description{
Formulas are read by Python, in R's notation. They can use the data's covariates, with \code{site},
\code{period} and \code{visit}, but not R's variables or your own functions. Parameters have
jaxnmix's names, so \code{scale} is the scale of a detection function.
}
\usage{
nmix(data, lam = ~1, ..., read = list(), K = NULL, start = NULL,
     method = NULL, integration = NULL, progress = NULL)
}
\arguments{
\item{data}{An unmarked frame, a data frame with a row for each visit, or the path of a file. For a
  frame of line transects, \code{lam} is for a unit of \code{tlength}.}
\item{lam}{The formula for abundance.}
\item{...}{Any other options of Python's \code{Model}: \code{gamma}, \code{omega}, \code{p},
  \code{iota}, \code{phi}, \code{mixture}, \code{dynamics}, \code{gains}, \code{protocol} and
  \code{fix}. One season needs \code{dynamics = "closed"}. A frame supplies its own protocol. One
  with options is a list, as in \code{list("distance", breaks = 0:4 * 25, scale = ~wind)},
  \code{list("removal", lengths = c(2, 3, 5))} or \code{list("capture", behavior = TRUE)}.}
\item{read}{Options of the Python reader, such as \code{list(site = "plot")}. A data frame's columns
  \code{site}, \code{count}, \code{visit}, and \code{period} or \code{year}, need none. Naming a
  \code{history} or \code{first} column reads a row for each animal.}
\item{K, start, method, integration, progress}{As for Python's \code{fit}. \code{start} is a list by
  parameter.}
}
\value{A \linkS4class{jaxnmixFit}.}
\examples{
set.seed(1)
counts <- expand.grid(site = 1:40, year = 2021:2024, visit = 1:3)
counts$count <- rbinom(480, rpois(160, 5), 0.6)
\donttest{
fit <- nmix(counts, lam = ~year, dynamics = "stacked")
nmix_trend(fit)
}
}
