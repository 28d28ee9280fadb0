# A call's arguments, as plain values that Python reads.

# These are names of the data's columns, which only the function itself can evaluate.
unevaluated <- c("weights", "subset")

given_arguments <- function(frame, formal_names) {
  given <- list()
  for (name in setdiff(formal_names, "...")) {
    if (eval(call("missing", as.name(name)), frame)) next
    # R ignores a faulty argument that it never uses, so we must too.
    given[[name]] <- if (name %in% unevaluated) TRUE else attempt(get(name, frame))
  }
  if ("..." %in% formal_names) given <- c(given, attempt(eval(quote(list(...)), frame)))
  names(given)[!nzchar(names(given))] <- paste0("..", seq_len(sum(!nzchar(names(given)))))
  Filter(Negate(is.null), given)
}

attempt <- function(value) tryCatch(value, error = function(condition) NULL)

# What tells one fit from another.
key_of <- function(fit) {
  if (!inherits(fit, "spsur")) return(NULL)
  fields <- c("coefficients", "betas", "deltas", "rest.se", "se_betas", "Sigma")
  as.numeric(unlist(lapply(unclass(fit)[intersect(fields, names(fit))], as.numeric)))
}

# A column without what dplyr, haven, plm or units added to it.
bare <- function(column) {
  kept <- c("levels", "dim", "dimnames", "tzone")
  known <- intersect(class(column), c("ordered", "factor", "Date", "POSIXct", "POSIXt", "integer64"))
  column <- unclass(column)
  attributes(column) <- attributes(column)[intersect(kept, names(attributes(column)))]
  if (length(known)) oldClass(column) <- known
  if (is.character(column)) enc2utf8(column) else column
}

# Text in a model becomes a factor here, because the order of its levels is that of R's locale.
bare_frame <- function(data, in_model = names(data)) {
  if (isS4(data)) data <- data@data
  if (inherits(data, "sfc")) stop("these shapes have no table")
  labels <- attr(data, "row.names")
  columns <- lapply(Filter(function(column) is.atomic(column) && !is.null(column), as.list(data)), bare)
  for (name in intersect(in_model, names(columns))) {
    if (is.character(columns[[name]])) columns[[name]] <- factor(columns[[name]])
  }
  rows <- if (is.null(labels)) max(vapply(columns, NROW, 0)) else length(labels)
  columns <- Filter(function(column) NROW(column) == rows, columns)
  structure(columns, class = "data.frame", row.names = if (is.null(labels)) seq_len(rows) else labels)
}

# The formula as written, with the values that it takes from outside the data. For a formula that
# only R can evaluate, also a copy whose variables are all names, with their values.
described_formula <- function(formula, data, save_once) {
  outside <- environment(formula)
  value_of <- function(expression) {
    value <- attempt(suppressWarnings(eval(expression, data, outside)))
    if (!is.atomic(value) || !length(value)) return(NULL)
    if (NCOL(value) > 1 || (is.numeric(value) && is.null(oldClass(value)))) return(plain(value))
    list(kind = "column", file = save_once(bare_frame(list(value = value))))
  }
  computed <- list()
  named <- function(part, operators) {
    if (is.call(part) && deparse(part[[1]])[[1]] %in% operators) {
      for (at in seq_along(part)[-1]) part[[at]] <- named(part[[at]], operators)
      return(part)
    }
    if (!is.language(part) || identical(part, quote(.))) return(part)
    text <- paste(deparse(part, 500), collapse = " ")
    if (is.call(part) || NCOL(attempt(data[[text]])) > 1) computed[[text]] <<- value_of(part)
    as.name(text)
  }
  written <- as.call(lapply(seq_len(length(unclass(formula))), function(at) unclass(formula)[[at]]))
  simple <- written
  simple[[length(simple)]] <- named(simple[[length(simple)]], c("|", "+", "-", "*", "/", ":", "^", "(", "%in%"))
  if (length(simple) == 3) simple[[2]] <- named(simple[[2]], "|")
  absent <- setdiff(all.vars(written), names(data))
  list(
    kind = "formula",
    text = paste(deparse(written, 500), collapse = " "),
    outside = Filter(Negate(is.null), sapply(absent, function(name) value_of(as.name(name)), simplify = FALSE)),
    simple = paste(deparse(simple, 500), collapse = " "),
    computed = computed
  )
}

described <- function(given, save_once) {
  # A formula may draw random numbers, and the script must get the same ones.
  seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
  on.exit(if (!is.null(seed)) assign(".Random.seed", seed, globalenv()))
  formulas <- Filter(function(value) inherits(value, "formula"), given)
  data <- if (isS4(given[["data"]])) attempt(given[["data"]]@data) else given[["data"]]
  one <- function(value, name) {
    if (inherits(value, "formula")) return(described_formula(value, data, save_once))
    if (inherits(value, "spsur")) return(list(kind = "fit", key = key_of(value)))
    if (name == "data") {
      in_model <- unlist(lapply(formulas, function(formula) all.vars(unclass(formula))))
      return(list(kind = "data", file = save_once(bare_frame(value, in_model))))
    }
    if (name == "time") {
      column <- if (is.list(value)) value[[1]] else if (is.matrix(value)) value[, 1] else value
      return(list(kind = "column", file = save_once(bare_frame(list(value = column)))))
    }
    if (name %in% c("listw", "listw2", "W")) {
      if (inherits(value, "Matrix")) value <- methods::as(value, "CsparseMatrix")
      return(list(kind = "weights", file = save_once(value)))
    }
    if (is.function(value)) {
      actions <- mget(c("na.omit", "na.exclude", "na.fail"), asNamespace("stats"))
      return(c(names(Filter(function(action) identical(action, value), actions)), "a function")[[1]])
    }
    if (is.logical(value) && length(value) == 1) return(list(kind = "flag", value = value))
    if (is.data.frame(value)) value <- as.matrix(value)
    if (is.matrix(value) && ncol(value) == 1 && name %in% c("X", "R")) {
      return(list(cells = as.numeric(value), size = dim(value), rows = NULL, columns = colnames(value)))
    }
    if (is.list(value)) Map(one, value, rep("", length(value))) else value
  }
  unreadable <- function(condition) list(kind = "unreadable", reason = conditionMessage(condition))
  Map(function(value, name) tryCatch(one(value, name), error = unreadable), given, names(given))
}
