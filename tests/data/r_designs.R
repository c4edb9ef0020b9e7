# Writes r_designs.json, the expected values of test_design.py: Rscript r_designs.R
d <- data.frame(
  x = c(3L, 1L, 4L, 1L, 5L, 9L, 2L, 6L, 5L, 3L),
  area = c(0.5, 2, 1.5, 4, 2.5, 1, 3, 0.25, 6, 2),
  year = c(2004, 9, 10, 2004, 9, 10, 2004, 9, 10, 9),
  a = c("wet", "Dry", "mid", "mid", "wet", "Dry", "Dry", "mid", "wet", "wet"),
  b = c("u", "v", "v", "u", "u", "u", "v", "v", "v", "u")
)
new <- data.frame(x = c(7L, 0.5), area = c(1, 8), year = c(10, 10), a = c("wet", "mid"), b = "v")
formulas <- c(
  "~ x + I(x^2)", "~ I(-x^2) + I(2^-x) + I(x %% 3) + I(-x %/% 3)", "~ factor(year)",
  "~ x + offset(log(area))", "~ scale(x)", "~ I(scale(x)^2)",
  "~ scale(x, scale = FALSE) + scale(area, center = FALSE)", "~ poly(x, 2)", "~ poly(area, 4)",
  "~ poly(x, 2, raw = TRUE)", "~ x:area + area + a", "~ a * b", "~ b:a + a + b", "~ a:b",
  "~ x:a", "~ a / x", "~ 0 + a + b", "~ x + b - 1", "~ 0 + a:b", "~ (x + area + b)^2",
  "~ x * area * b - x:area:b", "~ x + (area - x)", "~ b * poly(x, 2)", "~ I(x > 3) + log(x, 2)",
  "~ relevel(factor(a), ref = 'wet')", "~ ifelse(a %in% c('wet', 'mid'), x, 0)",
  "~ I(x - mean(x, na.rm = TRUE))", "~ x + I(a == 'bog')",
  "~ cut(x, c(0, 2, 5, Inf))", "~ cut(x, c(0.5, 3, 9), right = FALSE, include.lowest = TRUE)",
  "~ cut(area, seq(0, 8, by = 4), labels = c('small', 'big'))", "~ cut(x, 3)",
  "~ cut(x, quantile(x), include.lowest = TRUE)", "~ cut(x, c(0, 3, 6, 9), labels = FALSE)",
  "~ I(x - median(x))", "~ round(area) + round(area / 7, 1) + ceiling(area) + as.integer(area)",
  "~ as.numeric(scale(x)) + as.numeric(factor(year))", "~ as.numeric(as.character(factor(year)))",
  "~ round(x / 10 + 0.05, 1) + round(-x / 20, 1) + round(25 * x, -1)", "~ interaction(a, b)",
  "~ factor(year, labels = c('z', 'y', 'x'))",
  "~ factor(year, levels = c(2004, 9:10), labels = c('new', 'old', 'old'))",
  "~ relevel(factor(year), ref = 2)", "~ ifelse(x > 3, 'low', 'high')", "~ ifelse(x > 4, 'big', a)"
)
# R reuses the constants of the first data only for a scale() or poly() that is a whole term.
recomputed <- c(
  "~ I(scale(x)^2)", "~ I(x - mean(x, na.rm = TRUE))", "~ cut(x, 3)", "~ I(x - median(x))",
  "~ cut(x, quantile(x), include.lowest = TRUE)", "~ factor(year, labels = c('z', 'y', 'x'))",
  "~ as.numeric(scale(x)) + as.numeric(factor(year))", "~ relevel(factor(year), ref = 2)"
)

listed <- function(v) {
  items <- if (is.character(v)) sprintf('"%s"', v) else sprintf("%.13g", v)
  paste0("[", paste(items, collapse = ", "), "]")
}
columns <- function(m) paste0("[", paste(apply(m, 2, listed), collapse = ", "), "]")
frame <- function(f) {
  paste0("{", paste(sprintf('"%s": %s', names(f), sapply(f, listed)), collapse = ", "), "}")
}
case <- function(text) {
  fitted <- model.frame(as.formula(text), d)
  terms <- terms(fitted)
  offset <- model.offset(fitted)
  again <- if (text %in% recomputed) {
    "null"
  } else {
    columns(model.matrix(terms, model.frame(terms, new, xlev = .getXlevels(terms, fitted))))
  }
  sprintf(
    '"%s": {"columns": %s, "offset": %s, "new": %s}', text, columns(model.matrix(terms, fitted)),
    listed(if (is.null(offset)) 0 else offset), again
  )
}
cat(
  sprintf('{"data": %s,\n"new": %s,\n"cases": {\n', frame(d), frame(new)),
  paste(sapply(formulas, case), collapse = ",\n"), "\n}}\n",
  sep = "", file = "r_designs.json"
)
