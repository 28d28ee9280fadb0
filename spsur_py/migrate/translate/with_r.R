# Runs a script's statements on request, and saves the objects that they make.
#
# Each global variable is an active binding to a cell: a function that gives its value. So a slow
# statement can wait until something reads its result, and every assignment is seen.
local({
  folder <- commandArgs(TRUE)[1]
  top <- globalenv()
  cells <- list()
  written <- character()
  needs_draws <- FALSE
  files <- 0
  options(device = function(...) grDevices::pdf(NULL))

  fixed <- function(value) {
    force(value)
    function() value
  }
  globals <- function() setdiff(ls(top, all.names = TRUE), c(".Random.seed", "*tmp*"))

  bind <- function(name) {
    force(name)
    makeActiveBinding(name, function(value) {
      if (missing(value)) {
        value <- cells[[name]]()
        # A data.table can change without an assignment.
        if (inherits(value, "data.table")) written <<- c(written, name)
        return(value)
      }
      cells[[name]] <<- fixed(value)
      written <<- c(written, name)
    }, top)
  }

  install <- function(wanted) {
    cells <<- wanted
    rm(list = setdiff(globals(), names(wanted)), envir = top)
    for (name in setdiff(names(wanted), globals())) bind(name)
  }

  # Takes note of the variables that have been made or removed.
  adopt <- function() {
    for (name in globals()) {
      if (!bindingIsActive(name, top)) {
        cells[[name]] <<- fixed(get(name, top))
        written <<- c(written, name)
        rm(list = name, envir = top)
        bind(name)
      }
    }
    cells <<- cells[intersect(names(cells), globals())]
  }

  evaluate <- function(code) {
    on.exit(adopt())
    for (statement in parse(text = code, keep.source = FALSE, encoding = "UTF-8")) {
      result <- withVisible(eval(statement, top))
    }
    result
  }

  set_cells <- function(names, cell_for) {
    for (name in names) cells[[name]] <<- cell_for(name)
    install(cells)
  }

  spoil <- function(names, line) {
    set_cells(names, function(name) {
      force(name)
      function() stop("it needs ", name, " from line ", line, call. = FALSE)
    })
  }

  now <- function(code, names, line) {
    if (inherits(try(evaluate(code), silent = TRUE), "try-error")) spoil(names, line)
  }

  later <- function(code, names, line) {
    before <- cells
    force(code)
    run_then <- function() {
      adopt()
      present <- list(cells = cells, written = written)
      on.exit({
        install(present$cells)
        written <<- present$written
      })
      install(before)
      utils::capture.output(evaluate(code))
      cells
    }
    after <- NULL
    set_cells(names, function(name) {
      force(name)
      function() {
        if (is.null(after)) after <<- run_then()
        if (is.null(after[[name]])) stop("object '", name, "' not found", call. = FALSE)
        after[[name]]()
      }
    })
  }

  # Python has drawn these from other random numbers, so R must not go on from its own.
  drawn <- function(code, names, line) {
    set_cells(names, function(name) function() {
      needs_draws <<- TRUE
      stop("drawn in Python")
    })
  }

  saved <- function(kind, x, ...) {
    files <<- files + 1
    saveRDS(x, file.path(folder, paste0("object-", files, ".rds")))
    list(kind = kind, file = paste0("object-", files, ".rds"), ...)
  }

  describe <- function(x, depth = 0) {
    if (is.null(x)) return(list(kind = "null"))
    if (inherits(x, "formula")) {
      return(list(kind = "formula", text = paste(deparse(x, 500), collapse = " ")))
    }
    if (is.data.frame(x)) {
      is_flat <- vapply(x, function(column) is.atomic(column) && NCOL(column) == 1 || inherits(column, "sfc"), NA)
      attr(x, "row.names") <- .set_row_names(nrow(x))
      if (all(is_flat) && !inherits(x, c("data.table", "pdata.frame"))) return(saved("object", x))
    } else if (inherits(x, c("listw", "nb", "sparseMatrix"))) {
      return(saved("object", x))
    } else if (is.factor(x) && !is.ordered(x)) {
      return(saved("vector", data.frame(value = unname(x))))
    } else if (!is.object(x) && typeof(x) %in% c("logical", "integer", "double", "character")) {
      if (length(dim(x)) == 2) {
        table <- as.data.frame(unname(x), stringsAsFactors = FALSE)
        return(saved("matrix", table, rows = rownames(x), columns = colnames(x)))
      }
      if (length(dim(x)) < 2) {
        table <- data.frame(value = as.vector(x), stringsAsFactors = FALSE)
        return(saved("vector", table, rows = names(x)))
      }
    } else if (!is.object(x) && is.list(x) && is.null(dim(x)) && length(x) <= 50 && depth < 3) {
      return(list(kind = "list", rows = names(x), items = unname(lapply(x, describe, depth + 1))))
    }
    list(kind = "other")
  }

  run <- function(code, names, line, wanted) {
    written <<- character()
    seed <- top$.Random.seed
    answer <- list()
    printed <- utils::capture.output(tryCatch(
      {
        result <- evaluate(code)
        if (result$visible) print(result$value)
        made <- intersect(intersect(written, wanted), names(cells))
        answer$objects <- lapply(stats::setNames(made, made), function(name) describe(cells[[name]]()))
      },
      error = function(error) answer$error <<- conditionMessage(error)
    ))
    if (!is.null(answer$error)) spoil(union(names, written), line)
    c(answer, list(
      printed = printed, written = unique(written), names = as.character(names(cells)),
      folder = getwd(), needs_draws = needs_draws, drew = !identical(seed, top$.Random.seed)
    ))
  }

  requests <- file("stdin", "r")
  while (length(number <- readLines(requests, 1))) {
    for (request in parse(file.path(folder, "request.R"), keep.source = FALSE)) answer <- eval(request)
    saveRDS(answer, file.path(folder, "unfinished"))
    file.rename(file.path(folder, "unfinished"), file.path(folder, paste0("answer-", number, ".rds")))
  }
}, envir = new.env(parent = baseenv()))
