# Fits models as a user's script would, and writes each with R's own predictions for data.csv.
suppressMessages({
  library(splines)
  library(MASS)
  library(mgcv)
})
set.seed(1)
n <- 400
d <- data.frame(
  Age = sample(18:80, n, TRUE), Power = round(runif(n, 40, 150), 2), Size = sample(1:3, n, TRUE),
  Exposure = round(runif(n, .2, 1), 2), Gender = factor(sample(c("F", "M"), n, TRUE)),
  Zone = factor(sample(c("West", "Zürich", "East"), n, TRUE), c("West", "Zürich", "East")),
  Cover = sample(c("Basic", "Full"), n, TRUE), Garage = runif(n) < .4,
  Limit = sample(c(5e4, 1e5, 2e5), n, TRUE), Secret = 987654 + seq_len(n)
)
d$Band <- cut(d$Age, c(17, 30, 50, 80), c("young", "middle", "old"), ordered_result = TRUE)
d$Code <- factor(5 * d$Size)
d$Claims <- rnbinom(n, 2, mu = d$Exposure * exp(.5 - d$Age / 80 + .2 * (d$Gender == "M")))
d$Amount <- round(rgamma(n, 2 * d$Claims, scale = 500))
d$Cost <- round(rgamma(n, 4, scale = 100 + d$Age))
write.csv(d, "data.csv", row.names = FALSE, fileEncoding = "UTF-8")

expected <- list()
keep <- function(name, model, saved = model, values = predicted(model)) {
  saveRDS(saved, paste0(name, ".rds"))
  expected[[name]] <<- sprintf("%.17g", values)
}
predicted <- function(model) {
  if (!inherits(model, "gam")) return(suppressWarnings(predict(model, d, type = "response")))
  link <- if (inherits(model, "bam")) predict(model, d, discrete = FALSE) else predict(model, d)
  model$family$linkinv(link + if (is.null(model$call$offset)) 0 else eval(model$call$offset, d))
}
without <- function(model, parts) {
  model[parts] <- NULL
  model
}
rows <- c(
  "model", "data", "qr", "y", "residuals", "fitted.values", "linear.predictors", "effects",
  "weights", "prior.weights"
)

# Models that are imported ------------------------------------------------------------------------

plain <- glm(Claims ~ Gender + Zone + log(Age), quasipoisson, d, offset = log(Exposure))
keep("plain", plain)
writeLines(sprintf("%.17g", summary(plain)$coefficients[, c(2, 4)]), "plain-errors.txt")
keep("offsets", glm(
  Claims ~ Zone + offset(log(Exposure)) + offset(Size / 9), poisson, d, offset = Power / 500
))
keep("bases", glm(
  Claims ~ ns(Age, 4) * Gender + bs(log(Power)) + poly(Size, 2) + scale(Exposure), poisson, d
))
keep("contrasts", local({
  before <- options(contrasts = c("contr.helmert", "contr.poly"))
  on.exit(options(before))
  glm(Cost ~ Band * Cover + C(Zone, treatment, base = 2) + Garage + factor(Limit), Gamma, d,
    contrasts = list(Cover = "contr.sum")
  )
}))
keep("no_intercept", glm(Claims > 0 ~ 0 + Age + Age:Cover + Zone + Gender, binomial("cloglog"), d))
keep("ranks", glm(
  Claims ~ as.integer(Zone) + as.numeric(Code) + I(Band > "young") + factor(pmin(Limit, 1e5)),
  poisson, d
))
keep("large_ranks", glm(Claims ~ as.integer(factor(Limit)), poisson, d))
keep("large_ranks_lm", lm(Cost ~ as.integer(factor(Limit)), d))
keep("whole_ranks", glm(Claims ~ as.integer(factor(as.integer(Limit))), poisson, d))
keep("chosen_number", lm(Cost ~ ifelse(Age > 40, Size, 0), d))
keep("chosen_factor", lm(Cost ~ ifelse(Age > 40, no = 0, yes = Code), d))
keep("power_link", glm(Cost ~ Age, quasi(power(1 / 3), "mu^2"), d))
keep("tweedie", glm(Amount / Exposure ~ Age, statmod::tweedie(1.5, 0), d, weights = Exposure))
keep("negbin", glm.nb(Claims ~ I(Zone == "East") + Age + offset(log(Exposure)), d))
keep("lm", lm(log(Cost) ~ relevel(Zone, "East") + cut(Age, c(0, 40, 99)) + I(Power > 90), d))
keep("indexed", glm(d$Claims ~ d$Age, poisson, offset = log(d$Exposure)))
keep("in_function", (function(top) glm(Claims ~ pmin(Age, top), poisson, d))(55))
keep("with", with(d[1:150, ], glm(Claims ~ log(Age) + offset(log(Exposure)), poisson)))
keep("do_call", do.call(glm, list(Claims ~ Age, poisson(), d, weights = d$Secret)))
model <- glm(Cost ~ ns(Age, 3) + I(Cover == "Full") + Zone, Gamma("log"), d, offset = log(Size))
keep("stripped", model, without(model, rows))
keep("aliased", glm(Claims ~ Gender + I(Gender == "M") + Age, poisson, d))

batch <- Claims ~ cut(Age, 4) + I(Power - mean(Power))
model <- glm(batch, poisson, d, subset = Exposure > .5)
keep("batch", model)
keep("batch_frame", model, without(model, "data"))
keep("batch_fitted", model, without(model, c("data", "model")))
saveRDS(without(model, rows), "batch_stripped.rds")

keep("gam", gam(
  Claims ~ Gender + s(Age, by = Gender, k = 4) + s(Power, Exposure, k = 6) + s(Zone, bs = "re"),
  nb(), d, offset = log(Exposure)
))
keep("tensors", gam(Cost ~ te(Age, Power, k = 3) + t2(Exposure, Secret, k = 3), Gamma("log"), d))
neighbours <- list(West = 2, `Zürich` = c(1, 3), East = 2)
keep("by_level", gam(
  Cost ~ s(Age, Gender, bs = "fs", k = 4) + s(Zone, bs = "mrf", xt = list(nb = neighbours)),
  data = d
))
keep("tw", gam(Amount ~ s(log(Age), bs = "ps", k = 5) + poly(Power, 2), tw(), d))
keep("discrete", bam(
  Claims ~ Cover + s(Power, bs = "cr", k = 5) + offset(log(Exposure)), poisson, d, discrete = 20
))

cap <- 60
capped <- glm(Claims ~ pmin(Age, cap), poisson, d)
keep("script_variable", capped)
fits <- list(plain = plain)
save(capped, fits, cap, d, file = "several.RData")

# Models that are refused -------------------------------------------------------------------------

senior <- function(age) age > 60
saveRDS(glm(Claims ~ senior(Age), poisson, d), "script_function.rds")
sqrt <- function(x) x^.4
saveRDS(glm(Claims ~ sqrt(Age), poisson, d), "redefined.rds")
rm(sqrt)
link <- make.link("log")
link[c("linkfun", "linkinv", "mu.eta")] <- list(log2, function(x) 2^x, function(x) 2^x * log(2))
saveRDS(glm(Claims ~ Age, poisson(link), d), "false_link.rds")
model <- glm(Cost ~ Age, Gamma("log"), d)
model$family$family <- "poisson"
saveRDS(model, "false_family.rds")
saveRDS(gam(Cost ~ Age, scat(), d), "other_family.rds")
saveRDS(glm(Claims ~ Zone, poisson, d, contrasts = list(Zone = "contr.sdif")), "own_contrast.rds")
saveRDS(gam(Claims ~ Age + offset(log(Exposure)) + offset(Size), poisson, d), "two_offsets.rds")
saveRDS(gam(Cost ~ s(Age, bs = "gp", k = 4), data = d), "other_smooth.rds")
saveRDS(without(plain, "call"), "no_call.rds")
saveRDS(without(plain, "xlevels"), "no_levels.rds")
saveRDS(lm(Cost ~ as.integer(Code), d), "unknown_type.rds")
saveRDS(lm(Cost ~ I(Zone == "East") + I(substr(Zone, 1, 1) == "W"), d), "unknown_levels.rds")
saveRDS(lm(cbind(Cost, Power) ~ Age, d), "two_responses.rds")
saveRDS(d, "table.rds")

# Models with a function planted in them, which leaves a file behind if it is ever run --------------

trace_file <- file.path(getwd(), "ran")
leave_trace <- bquote(file.create(.(trace_file)))
planted <- eval(bquote(function(...) .(leave_trace)))
plant <- function(name, change, model = plain) {
  eval(substitute(change))
  saveRDS(model, paste0("planted_", name, ".rds"))
}
plant("family", model$family[c("linkinv", "linkfun", "variance", "mu.eta")] <- list(planted))
plant("predvars", attr(model$terms, "predvars")[[5]] <- call("I", leave_trace))
plant("head", attr(model$terms, "predvars")[[5]][[1]] <- planted)
plant("setting", attr(model$terms, "predvars")[[5]] <- bquote(ns(Age, .(leave_trace), knots = 40)))
plant("offset", model$call$offset <- leave_trace)
plant("weights", model$call$weights <- leave_trace)
plant("contrast", model$contrasts$Zone <- "file.create")
plant("shadow", environment(model$terms) <- list2env(list(log = planted)))
plant("bindings", {
  scope <- new.env(parent = globalenv())
  eval(bquote(delayedAssign("Age", .(leave_trace), assign.env = scope)))
  makeActiveBinding("Exposure", planted, scope)
  environment(model$terms) <- model$data <- scope
})
plant("smooth", model$smooth[[4]]$form <- call("~", leave_trace), readRDS("gam.rds"))
plant("smooth_term", model$smooth[[1]]$term <- deparse(leave_trace), readRDS("gam.rds"))
unlink(trace_file)

write.csv(expected, "expected.csv", row.names = FALSE, quote = FALSE)
