# R's end of the bridge. Python calls `serve`, with interrupts suspended. The file is evaluated
# with bridge_values.R and bridge_state.R, in an environment that sees only base R.

scripts <- new.env(parent = emptyenv())

# Gives the setting that it replaces.
suspend_interrupts <- function(suspended) .Internal(interruptsSuspended(suspended))

serialise_first <- function(values) serialize(values[[1]], NULL)

# Carry out one request. Nothing is thrown across the border: the reply is
# list(status, value or error message, warnings), with status "ok", "error" or "interrupt".
serve <- function(script, name, arguments, released) {
  release(released)
  restore_encoding <- use_utf8()
  on.exit(restore_encoding())
  if (!is.null(script)) {
    restore_state <- use_canonical_state()
    on.exit(restore_state(), add = TRUE, after = FALSE)
  }
  warned <- character()
  reply <- tryCatch(
    withCallingHandlers(
      list("ok", to_python(allowInterrupts(evaluate(script, name, arguments)))),
      warning = function(w) {
        warned <<- union(warned, conditionMessage(w))
        tryInvokeRestart("muffleWarning")
      },
      packageStartupMessage = function(m) tryInvokeRestart("muffleMessage")
    ),
    error = function(e) list("error", to_python(as.character(conditionMessage(e)))),
    interrupt = function(i) list("interrupt", NULL)
  )
  c(reply, list(to_python(warned)))
}

evaluate <- function(script, name, arguments) {
  name <- from_python(name)
  home <- if (is.null(script)) globalenv() else load_script(from_python(script))
  frame <- new.env(parent = home)
  values <- from_python(arguments, frame)

  # Models record their call and print it. So data goes in by name, as it would at the prompt.
  for (i in seq_along(values)) {
    value <- values[[i]]
    if (is.null(value) || inherits(value, "formula")) next
    if (is.atomic(value) && length(value) == 1L) next
    alias <- paste0(".argument", i)
    assign(alias, value, envir = frame)
    values[[i]] <- as.name(alias)
  }
  eval(as.call(c(function_named(name), values)), frame)
}

# A name becomes a symbol and is never parsed, so it cannot carry code.
function_named <- function(name) {
  parts <- regmatches(name, regexec("^([[:alnum:].]+)(:::?)(.+)$", name))[[1]]
  if (length(parts)) call(parts[3], as.name(parts[2]), as.name(parts[4])) else as.name(name)
}

load_script <- function(path) {
  if (is.null(scripts[[path]])) {
    imports <- new.env(parent = standard_functions())
    home <- new.env(parent = imports)
    # Finds a sibling file with no change of working directory, which Python's threads share.
    imports$source <- function(file, ...) {
      code <- parse(file.path(dirname(path), file), keep.source = FALSE, encoding = "UTF-8")
      invisible(eval(code, home))
    }
    imports$source(basename(path))
    scripts[[path]] <- home
  }
  scripts[[path]]
}
