# Embedded R is shared with the user, and a fit must not depend on what they did in it.
# Each `use_` function changes one part of R's state and returns a function that puts it back.

use_canonical_state <- function() {
  undo <- list()
  restore <- function() for (step in undo) step()
  on.exit(restore())
  # The generator comes after the globals because its seed is one of them.
  for (use in list(use_folder, use_options, use_c_locale, use_search_path, use_empty_globals,
                   use_default_generator, use_no_sink)) {
    undo <- c(use(), undo)
  }
  on.exit()
  restore
}

use_folder <- function() {
  folder <- getwd()
  function() if (!is.null(folder) && !identical(getwd(), folder)) setwd(folder)
}

use_options <- function() {
  before <- options()
  loaded <- loadedNamespaces()
  options(
    contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"),
    # The function, because R would look the name up among the user's globals.
    na.action = stats::na.omit,
    OutDec = ".", digits = 7L, scipen = 0L, width = 80L, useFancyQuotes = FALSE,
    warn = 0L, warning.expression = NULL, error = NULL, check.bounds = FALSE,
    warnPartialMatchArgs = FALSE, warnPartialMatchAttr = FALSE, warnPartialMatchDollar = FALSE,
    matprod = "default", expressions = 5000L, encoding = "native.enc", verbose = FALSE
  )
  function() {
    after <- options()
    # A package sets its options once, as it loads, and would break without them.
    added <- if (all(loadedNamespaces() %in% loaded)) setdiff(names(after), names(before))
    changed <- !mapply(identical, before, after[names(before)])
    options(c(before[changed], sapply(added, function(name) NULL, simplify = FALSE)))
  }
}

set_locale <- function(category, locale) nzchar(suppressWarnings(Sys.setlocale(category, locale)))

use_c_locale <- function() {
  categories <- c("LC_COLLATE", "LC_NUMERIC", "LC_TIME", "LC_MESSAGES")
  before <- vapply(categories, Sys.getlocale, "")
  language <- Sys.getenv("LANGUAGE", NA)
  if (!is.na(language)) Sys.setenv(LANGUAGE = "en")
  for (category in categories) set_locale(category, "C")
  function() {
    if (!is.na(language)) Sys.setenv(LANGUAGE = language)
    for (category in categories) set_locale(category, before[[category]])
  }
}

# Outside UTF-8, R rewrites a column name that is not ASCII as soon as it becomes a symbol.
use_utf8 <- function() {
  if (l10n_info()[["UTF-8"]]) return(function() NULL)
  before <- Sys.getlocale("LC_CTYPE")
  for (locale in c("C.UTF-8", "en_US.UTF-8", "UTF-8")) if (set_locale("LC_CTYPE", locale)) break
  function() set_locale("LC_CTYPE", before)
}

use_search_path <- function() {
  before <- search()
  function() {
    for (name in setdiff(search(), before)) {
      suppressWarnings(detach(name, character.only = TRUE, force = TRUE))
    }
  }
}

# mgcv evaluates formulas and families in the global environment, so a private environment for
# our scripts is not enough: the user's globals step aside, and what they attached is overruled.
use_empty_globals <- function() {
  globals <- globalenv()
  own <- names(globals)
  locked <- Filter(function(name) bindingIsLocked(name, globals), own)
  aside <- new.env(parent = emptyenv())
  copy_bindings(own, globals, aside)
  rm(list = own, envir = globals)

  standard <- standard_functions()
  attached <- setdiff(search(), c(".GlobalEnv", paste0("package:", c("base", standard_packages))))
  offered <- unlist(lapply(attached, function(name) names(as.environment(name))))
  masked <- intersect(offered, c(names(standard), names(baseenv())))
  if (!"package:stats" %in% search()) masked <- union(masked, names(standard))
  copy_bindings(masked, standard, globals)
  # mgcv::tw() looks for this from the global environment, and so fails unless mgcv is attached.
  delayedAssign("ldTweedie", mgcv::ldTweedie, assign.env = globals)

  function() {
    rm(list = names(globals), envir = globals)
    copy_bindings(own, aside, globals)
    for (name in locked) lockBinding(name, globals)
  }
}

# Unlike get and assign, this leaves promises unforced and active bindings active.
copy_bindings <- function(names, from, to) {
  names <- as.character(names)
  .Internal(importIntoEnv(to, names, from, names))
}

standard_packages <- c("methods", "utils", "grDevices", "graphics", "stats")

# What a script sees under Rscript, with no way through to the global environment.
standard_functions <- local({
  functions <- NULL
  function() {
    if (is.null(functions)) {
      found <- new.env(parent = baseenv())
      for (name in standard_packages) {
        copy_bindings(getNamespaceExports(name), asNamespace(name), found)
      }
      functions <<- found
    }
    functions
  }
})

use_default_generator <- function() {
  # The kind is recorded in the user's seed if there is one, and only inside R if there is not.
  before <- RNGkind()
  set.seed(1L, "Mersenne-Twister", "Inversion", "Rejection")
  function() suppressWarnings(RNGkind(before[1L], before[2L], before[3L]))
}

# Python silences the console, but a sink of the user's would still collect a script's output.
use_no_sink <- function() {
  depth <- sink.number()
  if (depth > 0L) sink(nullfile())
  function() while (sink.number() > depth) sink()
}
