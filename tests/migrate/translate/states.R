# Runs each program of a file, and writes its variables after each statement as a line of JSON.
# A statement that R refuses is undone, and gives null.
quoted <- function(x) ifelse(is.na(x), "null", encodeString(x, quote = '"'))
joined <- function(x) paste0("[", paste(x, collapse = ","), "]")
as_json <- function(x) {
  if (is.null(x) || is.function(x) || inherits(x, "formula")) return("null")
  if (is.object(x) && is.list(x) && !is.data.frame(x)) return("null")
  if (is.list(x) && length(x) && inherits(x[[1]], c("htest", "LagImpact", "WXimpact"))) return("null")
  labels <- if (is.matrix(x)) colnames(x) else names(x)
  cells <- if (is.list(x)) vapply(x, as_json, "")
    else if (is.factor(x) || is.character(x)) quoted(as.character(x))
    else sub("Inf", "Infinity", ifelse(is.na(x), "NaN", sprintf("%.17g", as.double(x))))
  sprintf(
    '{"list":%s,"logical":%s,"dim":%s,"names":%s,"levels":%s,"cells":%s}', tolower(is.list(x)),
    tolower(is.logical(x)), joined(dim(x)), joined(quoted(labels)), joined(quoted(levels(x))),
    joined(cells)
  )
}
if (capabilities("ICU")) icuSetCollate(locale = "en_US")
options(warn = -1)
invisible(compiler::enableJIT(0))
for (program in strsplit(readLines(commandArgs(TRUE)[1], encoding = "UTF-8"), "\f")) {
  here <- new.env()
  for (statement in program) {
    before <- as.list(here)
    done <- try(capture.output(invisible(eval(parse(text = statement), here))), silent = TRUE)
    if (inherits(done, "try-error")) {
      rm(list = ls(here), envir = here)
      list2env(before, here)
      cat("null\n")
    } else {
      cells <- vapply(ls(here), function(name) as_json(here[[name]]), "")
      pairs <- sprintf("%s:%s", quoted(c(ls(here), "")), c(cells, joined(quoted(done))))
      cat("{", paste(pairs, collapse = ","), "}\n")
    }
  }
}
