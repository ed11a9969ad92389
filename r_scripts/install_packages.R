# Install from CRAN what the system's packages did not provide. Only mgcv is essential.
#   Rscript install_packages.R
# FAIRPRICE_CRAN names a mirror, or is "none" to leave CRAN alone.

lacking <- function() {
  wanted <- c("mgcv", "gbm", "rpart", "data.table", "fairmodels")
  setdiff(wanted, basename(find.package(wanted, quiet = TRUE)))
}

# With a short timeout, so that a machine with no way out is not kept waiting.
is_reachable <- function(mirror) {
  before <- options(timeout = 3)
  on.exit(options(before))
  tryCatch(
    length(readLines(paste0(contrib.url(mirror, "source"), "/PACKAGES"), n = 1L)) > 0L,
    condition = function(problem) FALSE
  )
}

writable_library <- function() {
  found <- .libPaths()[file.access(.libPaths(), 2L) == 0L]
  if (length(found)) return(found[[1L]])
  own <- strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep, fixed = TRUE)[[1L]][[1L]]
  dir.create(own, recursive = TRUE, showWarnings = FALSE)
  .libPaths(c(own, .libPaths()))
  own
}

mirror <- Sys.getenv("FAIRPRICE_CRAN", "https://cloud.r-project.org")
if (length(lacking()) && mirror != "none" && is_reachable(mirror)) {
  message("Installing from CRAN: ", toString(lacking()))
  try(install.packages(
    lacking(), writable_library(), mirror,
    quiet = TRUE, Ncpus = max(1L, parallel::detectCores(), na.rm = TRUE)
  ))
}
if ("mgcv" %in% lacking()) {
  stop("mgcv is needed and could not be installed. In R, run: install.packages(\"mgcv\")", call. = FALSE)
}
if (length(lacking())) message("Going on without these optional R packages: ", toString(lacking()))
