# Values on their way between Python and R. Each travels as list(kind, parts...), whose parts are
# bare vectors that cross as blocks of memory. fairprice_r/r/to_r.py and from_r.py are the other end.

# Objects that Python holds by number.
held <- new.env(parent = emptyenv())
last_key <- 0L

hold <- function(x) {
  last_key <<- last_key + 1L
  held[[as.character(last_key)]] <- x
  list("object", last_key, pack_text(class(x)))
}

release <- function(keys) {
  if (length(keys)) rm(list = as.character(keys), envir = held)
}

# Text travels as one block of UTF-8, each string ended by a zero byte.
pack_text <- function(x) writeBin(enc2utf8(as.vector(x)), raw(), useBytes = TRUE)

unpack_text <- function(block) {
  x <- readBin(block, "character", sum(block == as.raw(0L)))
  Encoding(x) <- "UTF-8"
  x
}

from_python <- function(node, frame = emptyenv()) {
  if (is.null(node)) return(NULL)
  first <- node[[2L]]
  switch(node[[1L]],
    plain = first,
    logical = as.logical(first),
    text = unpack_text(node[[3L]])[first],
    factor = structure(first, levels = unpack_text(node[[3L]]), class = "factor"),
    date = .Date(first),
    time = .POSIXct(first, tz = node[[3L]]),
    days = .difftime(first, "days"),
    array = `dim<-`(from_python(first), node[[3L]]),
    list = lapply(first, from_python, frame),
    named = `names<-`(lapply(first, from_python, frame), unpack_text(node[[3L]])),
    frame = structure(
      lapply(first, from_python),
      names = unpack_text(node[[3L]]), row.names = .set_row_names(node[[4L]]), class = "data.frame"
    ),
    formula = formula_from(unpack_text(first), frame),
    object = held[[as.character(first)]]
  )
}

formula_from <- function(text, frame) {
  code <- str2lang(text)
  if (!is.call(code) || !identical(code[[1L]], as.name("~"))) {
    stop("A formula must have the form `y ~ x` or `~ x`, not `", text, "`.")
  }
  structure(code, class = "formula", .Environment = frame)
}

to_python <- function(x) {
  if (is.null(x)) return(NULL)
  node <- if (is.data.frame(x)) {
    frame_node(x)
  } else if (typeof(x) == "list") {
    list_node(x)
  } else if (is.raw(x) && !is.object(x)) {
    list("bytes", x)
  } else {
    vector <- vector_node(x)
    if (is.null(vector) || is.null(dim(x))) vector else list("array", vector, dim(x))
  }
  if (is.null(node)) hold(x) else node
}

# Each of the following gives NULL for what Python has no faithful form of.

# Classes that change how values print, not what they mean.
plain_classes <- c(
  "AsIs", "array", "logLik", "matrix", "mts", "noquote", "summaryDefault", "table", "ts", "xtabs"
)

vector_node <- function(x) {
  if (!is.atomic(x) || isS4(x)) return(NULL)
  if (is.factor(x)) {
    known <- unique(levels(x)[!is.na(levels(x))])
    return(list("factor", match(levels(x), known)[as.integer(x)], pack_text(known)))
  }
  if (inherits(x, "Date")) return(list("date", as.double(x)))
  if (inherits(x, "POSIXct")) return(list("time", as.double(x), zone_of(x)))
  if (!all(oldClass(x) %in% plain_classes)) return(NULL)
  attributes(x) <- NULL
  switch(typeof(x),
    double = list("double", x),
    integer = list("integer", x),
    logical = list("logical", as.integer(x)),
    character = {
      known <- unique(x[!is.na(x)])
      list("text", match(x, known), pack_text(known))
    }
  )
}

# With no zone of its own, a time is in the session's. Empty means the machine's.
zone_of <- function(x) {
  zones <- c(attr(x, "tzone")[1L], Sys.getenv("TZ"))
  c(zones[nzchar(zones)], "")[[1L]]
}

# A frame's columns keep what a bare array could not: a unit, an order, declared missing values.
column_node <- function(x) {
  if (inherits(x, "POSIXlt")) return(vector_node(as.POSIXct(x)))
  if (is.ordered(x)) return(replace(vector_node(x), 1L, "ordered"))
  if (inherits(x, "difftime")) return(list("measured", as.double(unclass(x)), attr(x, "units")))
  # Value labels have no place in Python, and R would miss them if the frame came back.
  if (inherits(x, "haven_labelled") && is.null(attr(x, "labels", exact = TRUE))) {
    declared <- lapply(c("na_values", "na_range"), function(name) to_python(attr(x, name)))
    return(c(list("declared", vector_node(unclass(x))), declared))
  }
  vector_node(x)
}

frame_node <- function(x) {
  columns <- lapply(unname(as.list(x)), function(column) {
    if (length(column) == nrow(x)) column_node(column)
  })
  if (any(lengths(columns) == 0L) || length(names(x)) != length(columns)) return(NULL)
  list("frame", columns, pack_text(make.unique(paste0(names(x)))))
}

list_node <- function(x) {
  if (!all(oldClass(x) %in% "AsIs") || length(dim(x)) > 1L) return(NULL)
  keys <- names(x)
  if (anyNA(keys) || !all(nzchar(keys)) || anyDuplicated(keys)) return(NULL)
  items <- lapply(unname(x), to_python)
  if (is.null(keys)) list("list", items) else list("named", items, pack_text(keys))
}
