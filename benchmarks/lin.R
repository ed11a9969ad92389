# Lin's data and two GAMs, as an R user would write them.
suppressMessages(library(mgcv))
prepare <- function(policies) transform(policies,
  w = Exppdays / 365,
  Bonus = cut(Bonus, c(-50, -40, -30, 10, 150), include.lowest = TRUE),
  Gender = relevel(Gender, "Male"),
  Category = relevel(Category, "Medium"),
  Adind = relevel(factor(Adind), "1"),
  Group1 = relevel(factor(Group1), "10")
)
train <- prepare(read.csv("train.csv", stringsAsFactors = TRUE))
blind <- Numtppd / w ~ Type + Category + Occupation + Adind + Group2 + Group1 + Density + Poldur +
  s(Age, bs = "cr") + Bonus
aware <- Numtppd / w ~ Gender + Type + Category + Occupation + Adind + Group2 + Group1 + Density +
  Poldur + s(Age, bs = "cr") + Bonus + s(Age, bs = "cr", by = Gender, k = 4) + Gender:Category
