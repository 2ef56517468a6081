# jsonlite before 1.8.5 stops at 15 digits, and a double needs 17 to be read back exactly.
write_result <- function(result, path) {
  bracket <- function(items) paste0("[", paste(items, collapse = ","), "]")
  exact <- function(x) {
    text <- ifelse(is.finite(x), sprintf("%.17g", x), "null")
    if (is.matrix(x)) text <- bracket(apply(text, 1, bracket)) else if (length(x) != 1) text <- bracket(text)
    structure(text, class = "json")
  }
  encode <- function(x) if (is.list(x)) lapply(x, encode) else if (is.numeric(x)) exact(x) else x
  jsonlite::write_json(encode(result), path, json_verbatim = TRUE, auto_unbox = TRUE, null = "null")
}
