# Saves random frames in every layout that R has, each beside R's own text for its cells.
folder <- commandArgs(TRUE)[1]
set.seed(17)
gaps <- function(x) replace(x, sample(length(x), 2), NA)
columns <- list(
  rising = function(n) 3:(n + 2),
  falling = function(n) 2010:(2011 - n),
  real_sequence = function(n) as.numeric(5:(6 - n)),
  long_sequence = function(n) 3e9:(3e9 - n + 1),
  sorted = function(n) sort(sample(999, n) / 8),
  sorted_text = function(n) sort(sample(letters, n, TRUE)),
  integers = function(n) gaps(sample(1e6, n)),
  reals = function(n) gaps(c(Inf, sample(1e6, n - 1) * 2^sample(-8:20, n - 1, TRUE))),
  logical = function(n) gaps(runif(n) > 0.5),
  text = function(n) gaps(sample(c("NA", "", "a b", "Le\u00f3n", "\u0141\"?\\?\n"), n, TRUE)),
  latin1 = function(n) rep(iconv("\u00c1vila", "UTF-8", "latin1"), n),
  integer_text = function(n) as.character(gaps(sample(c(1e5L, 12e6L, -3L, 1001L), n, TRUE))),
  sequence_text = function(n) as.character(99998:(99997 + n)),
  round_text = function(n) as.character(gaps(sample(c(1e5, 12e6, 1e-4, 1e15, NaN, -Inf), n, TRUE))),
  real_text = function(n) as.character(signif(rnorm(n), sample(13, n, TRUE)) * 10^sample(-9:9, n, TRUE)),
  fixed_text = function(n) {
    before <- options(scipen = 3)
    on.exit(options(before))
    as.character(10^sample(-9:12, n, TRUE))
  },
  factor = function(n) factor(gaps(sample(c(1e5, 2, 30), n, TRUE))),
  date = function(n) as.Date("2020-01-01") + gaps(sample(999, n)),
  compact_date = function(n) structure(18000:(17999 + n), class = "Date")
)
cells <- function(x) {
  text <- if (is.numeric(x)) sprintf("%a", as.numeric(x)) else enc2utf8(as.character(x))
  hex <- vapply(text, function(s) paste(charToRaw(s), collapse = ""), "")
  paste(ifelse(is.na(x), "NA", hex), collapse = ",")
}
# The file of saveRDS(ascii = NA), an argument that R 4.5 refuses there but takes in serialize().
save_hexadecimal <- function(x, path) {
  file <- gzfile(path, "wb")
  on.exit(close(file))
  writeBin(serialize(x, NULL, ascii = NA), file)
}
deep <- list()
for (i in 1:1500) deep <- list(deep)
others <- list(
  model = glm(am ~ wt, binomial, mtcars), bytes = as.raw(0:255), complex = 1i, deep = deep,
  compiled = compiler::cmpfun(function(x, ...) for (i in x) switch(i, a = , b = sum(x))),
  primitive = sum, package = as.environment("package:stats"), base = .BaseNamespaceEnv,
  pointer = methods:::.newExternalptr(), class = getClass("numeric"), huge = 1:2e9,
  call = expression(a + b, function(x) x), promise = (function(...) environment())(1 + 2)
)
for (at in 1:12) {
  n <- sample(5:30, 1)
  d <- structure(lapply(sample(columns), function(make) make(n)), class = "data.frame")
  attr(d, "row.names") <- list(1:n, n:1, as.character(100 + 1:n))[[at %% 3 + 1]]
  path <- file.path(folder, at)
  rds <- paste0(path, ".rds")
  workspace <- function(...) {
    kept <- c(others[at > 8 | names(others) != "huge"], list(d = d))
    save(list = sample(names(kept)), envir = list2env(kept), file = paste0(path, ".RData"), ...)
  }
  switch(at,
    saveRDS(d, rds), saveRDS(d, rds, version = 2), saveRDS(d, rds, ascii = TRUE),
    save_hexadecimal(d, rds), saveRDS(d, rds, compress = "xz"),
    writeBin(serialize(d, NULL, xdr = FALSE), rds), workspace(version = 2),
    workspace(ascii = TRUE), workspace(), workspace(compress = "bzip2"),
    workspace(compress = FALSE), workspace()
  )
  lines <- c(paste(rownames(d), collapse = ","), paste(names(d), vapply(d, cells, "")))
  writeLines(lines, paste0(path, ".txt"))
}
