"""GLMs and GAMs in numpy and scipy, after Wood, Generalized Additive Models (2017).

The method is the book's outer iteration: a score is minimised over the log smoothing parameters,
and each exact value of it takes a full penalised fit. A GLM is one such fit. In order of use:

    smooths/        the splines, their penalties and identifiability constraints
    matrix.py       the model matrix, stored so that X'WX is cheap: grouping.py makes its
                    blocks, blocks.py multiplies them, and cores.py shares out the work
    variances.py    the families' variance functions and deviances
    likelihood.py   a deviance under a link, and the iterative weights
    merging.py      identical rows as one
    identifying.py  aliased columns, and those that nearly are
    problem.py      the reparameterisation that makes the model identifiable and S diagonal
    cholesky.py     solving with X'WX + S
    pirls.py        penalised iteratively reweighted least squares, at given smoothing parameters
    starts.py       where the first such fit starts, which on many rows thinning.py finds
    quadratic.py    a fit's working linear model, on which a score reads no rows
    derivatives.py  that model's derivatives in the log smoothing parameters
    criterion.py    GCV and UBRE
    marginal.py     REML and ML, with the saturated likelihoods of saturated.py and tweedie.py
    shape.py        the negative binomial's theta and the Tweedie power
    newton.py       Newton's method on a working model, from one start to one local minimum
    search.py       the descent on the exact score, and the choice among local minima
    solved.py       the result, with the scale, null deviance and AIC of figures.py
    report.py       the summary
    fitting.py      all of these in turn

The notation is the book's:

    X, beta     the model matrix and the coefficients
    eta, mu     the linear predictor X beta + offset, and the mean that it gives
    D           the deviance
    W           the diagonal matrix of iterative weights w; `gram` is X'WX
    lambda_j    the smoothing parameter of penalty j, `sp`
    rho_j       its log, `log_sp`
    S_j, S      penalty j's matrix, and the whole penalty: the sum of lambda_j S_j
    tau         the effective degrees of freedom, `edf`
    n, gamma    the number of rows, and the factor by which the score inflates tau

Every penalty matrix is diagonal here, and is stored as its diagonal.
"""
