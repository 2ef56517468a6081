# Answers for a procedure in R, in a process of its own. See script.py. It needs base R alone, and
# keeps out of the global environment, which is the procedure's.
local(envir = new.env(parent = baseenv()), {
  given <- commandArgs(trailingOnly = TRUE)
  token <- given[1]
  exchange <- given[2]
  path <- given[3]
  options(warn = 1)

  refuse <- function(...) stop(errorCondition(paste0(...), class = "contract"))
  declared <- function(name) get0(name, globalenv(), inherits = FALSE)

  as_json <- function(x) {
    listed <- function(items, ends) paste0(ends[1], paste(items, collapse = ","), ends[2])
    if (is.list(x)) {
      return(listed(sprintf('"%s":%s', names(x), vapply(x, as_json, "")), c("{", "}")))
    }
    if (length(dim(x)) > 1) return(listed(apply(x, 1, as_json), c("[", "]")))
    text <- sub("Inf", "Infinity", sprintf("%.17g", as.double(x)), fixed = TRUE)
    text[is.na(x)] <- "NaN"
    if (length(x) == 1) text else listed(text, c("[", "]"))
  }

  check_names <- function(values, what) {
    own <- names(values)
    if (length(values) && (is.null(own) || !all(grepl("^[[:alnum:]_.]+$", own)) || anyDuplicated(own))) {
      refuse("each of ", what, " needs a name of its own, of letters, digits, _ and .")
    }
  }

  load <- function() {
    lines <- readLines(file.path(exchange, "source"), warn = FALSE, encoding = "UTF-8")
    eval(parse(text = lines, srcfile = srcfilecopy(path, lines), keep.source = TRUE), globalenv())
    if (!is.function(declared("procedure"))) {
      refuse("needs a function `procedure(data, tac, parameters)`")
    }
    parameters <- as.list(declared("PARAMETERS"))
    check_names(parameters, "PARAMETERS")
    if (!all(vapply(parameters, is.numeric, NA))) refuse("PARAMETERS must be numbers")
    parameters
  }

  read_request <- function() {
    connection <- file(file.path(exchange, "request"), "rb")
    on.exit(close(connection))
    layout <- strsplit(readBin(connection, "character"), "\n", fixed = TRUE)[[1]]
    given <- list(data = list(), parameters = list())
    for (entry in strsplit(layout, "\t", fixed = TRUE)) {
      shape <- as.integer(entry[-1])
      values <- readBin(connection, "double", prod(shape), endian = "little")
      if (length(shape) > 1) values <- aperm(array(values, rev(shape)))
      dot <- regexpr(".", entry[1], fixed = TRUE)
      key <- if (dot > 0) substring(entry[1], c(1, dot + 1), c(dot - 1, 1000)) else entry[1]
      given[[key]] <- values
    }
    given$data <- labelled(given$data)
    given
  }

  labelled <- function(data) {
    for (name in c("year", "years", "cohorts")) data[[name]] <- as.integer(data[[name]])
    years <- as.character(data$years)
    cohorts <- as.character(data$cohorts)
    for (name in setdiff(names(data), c("year", "years", "cohorts"))) {
      if (!is.matrix(data[[name]])) {
        names(data[[name]]) <- if (startsWith(name, "pop_")) cohorts else years
      } else if (startsWith(name, "hsp_")) {
        dimnames(data[[name]]) <- list(later = cohorts, earlier = cohorts)
      } else {
        dimnames(data[[name]]) <- list(cohort = cohorts, age = seq_len(ncol(data[[name]])) - 1L)
      }
    }
    data
  }

  numbers <- function(values) {
    check_names(values, "the values that it returns")
    for (name in names(values)) {
      value <- values[[name]]
      is_number <- is.numeric(value) || (is.logical(value) && (name != "tac" || anyNA(value)))
      if (length(value) != 1 || !is_number) {
        refuse("its `", name, "` must be one number, not ", class(value)[1], " of length ", length(value))
      }
    }
    lapply(values, as.double)
  }

  decide <- function(replicate) {
    procedure <- declared("procedure")
    given <- read_request()
    data <- given$data
    tac <- given$tac
    parameters <- given$parameters
    kept <- file.path(exchange, paste0("state-", replicate))
    has_state <- "state" %in% names(formals(procedure))
    state <- if (has_state && file.exists(kept)) readRDS(kept) else declared("STATE")
    arguments <- list(data = data, tac = tac, parameters = parameters, state = state)[1:(3 + has_state)]
    on.exit(saveRDS(arguments, file.path(exchange, "arguments.rds"), compress = FALSE))

    set.seed(given$seed)
    values <- if (has_state) procedure(data, tac, parameters, state = state) else procedure(data, tac, parameters)
    is_several <- is.list(values) || (length(values) > 1 && "tac" %in% names(values))
    values <- if (is_several) as.list(values) else list(tac = values)
    if ("state" %in% names(values)) {
      if (!has_state) refuse("it returns a `state`, but has no argument of that name")
      state <- values[["state"]]
      values[["state"]] <- NULL
    }
    values <- numbers(values)
    if (has_state) {
      unlink(kept)
      saveRDS(state, kept, compress = FALSE)
    }
    on.exit()
    values
  }

  answer <- function(work) {
    line <- NULL
    note_line <- function(error) {
      places <- Filter(Negate(is.null), lapply(sys.calls(), attr, "srcref"))
      own <- Filter(function(place) identical(attr(place, "srcfile")$filename, path), places)
      if (length(own)) line <<- paste0("line ", own[[length(own)]][1], ": ")
    }
    said <- tryCatch(withCallingHandlers(as_json(work), error = note_line), error = function(error) {
      cause <- gsub("[[:space:]]+", " ", sub(paste0(path, ":"), "line ", conditionMessage(error), fixed = TRUE))
      paste0("!", if (!inherits(error, "contract")) line, substr(cause, 1, 500))
    })
    flush(stdout())
    cat("\n", token, said, "\n", sep = "", file = stderr())
  }

  answer(load())
  requests <- file("stdin", "r")
  while (length(replicate <- readLines(requests, 1))) answer(decide(replicate))
})
