# Reading a CCSBT folder, which is trusted to be clean.

# The first of `files` that exists, or NULL.
read_table <- function(folder, files) {
  paths <- Filter(file.exists, file.path(folder, files))
  if (length(paths)) read.csv(paths[1], check.names = FALSE)
}

read_required <- function(folder, files) {
  table <- read_table(folder, files)
  if (is.null(table)) stop("No ", paste(files, collapse = " or "), " in ", folder, call. = FALSE)
  table
}

# The rows up to a year. An absent table stays NULL, so its columns are empty.
up_to <- function(table, last_year, column = "Year") {
  table[table[[column]] <= last_year, , drop = FALSE]
}

# The columns with numbers for names, blanks read as 0.
numbered_columns <- function(table) {
  values <- as.matrix(table[grepl("^[0-9]+$", names(table))])
  replace(values, is.na(values), 0)
}

by_year <- function(table, column, years, otherwise) {
  if (is.null(table)) return(rep(otherwise, length(years)))
  values <- table[[column]][match(years, table$Year)]
  replace(values, is.na(values), otherwise)
}
