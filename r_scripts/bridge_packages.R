# What is installed. Sourced by the bridge, and run by Rscript where rpy2 may be absent:
#   Rscript bridge_packages.R mgcv gbm

r_version <- function() as.character(getRversion())

package_folder <- function(name) c(find.package(name, quiet = TRUE), "")[[1L]]

# As the package spells it, "1.8-41", which is how renv.lock has it.
installed_version <- function(name) {
  folder <- package_folder(name)
  if (nzchar(folder)) read.dcf(file.path(folder, "DESCRIPTION"), "Version")[[1L]] else ""
}

# R's reason for failing to load the package, or "".
load_failure <- function(name) {
  tryCatch({
    loadNamespace(name)
    ""
  }, error = function(e) gsub("\\s+", " ", conditionMessage(e)))
}

if (sys.nframe() == 0L) {
  say <- function(...) cat(paste(..., sep = "\t"), "\n", sep = "")
  arguments <- commandArgs(trailingOnly = TRUE)
  if (identical(arguments[1L], "--folder")) {
    cat(package_folder(arguments[2L]))
  } else {
    say("R", r_version(), "")
    say("BLAS", extSoftVersion()[["BLAS"]], "")
    for (name in arguments) say(name, installed_version(name), load_failure(name))
  }
}
