"""A GAM in numpy and scipy, after Wood, Generalized Additive Models (2017), chapters 5 and 6.

The method is the book's outer iteration: Newton's method minimises GCV or UBRE over the log
smoothing parameters, and each value of the score takes a full penalised fit. In order of use:

    smooths.py      cubic regression splines, their penalties and identifiability constraints
    matrix.py       the model matrix, stored so that X'WX is cheap
    likelihood.py   the deviance, the iterative weights, and the scale estimate
    problem.py      the reparameterisation that makes the model identifiable and S diagonal
    pirls.py        penalised iteratively reweighted least squares, at given smoothing parameters
    criterion.py    GCV and UBRE
    derivatives.py  their derivatives in the log smoothing parameters
    newton.py       Newton's method, from one start to one local minimum of the score
    quadratic.py    the working linear model, on which the score is cheap
    search.py       the choice among local minima
    report.py       the summary
    fitting.py      all of these in turn

The notation is the book's:

    X, beta     the model matrix and the coefficients
    eta, mu     the linear predictor X beta + offset, and the mean exp(eta)
    D           the deviance
    W           the diagonal matrix of iterative weights w; `gram` is X'WX
    lambda_j    the smoothing parameter of penalty j, `sp`
    rho_j       its log, `log_sp`
    S_j, S      penalty j's matrix, and the whole penalty: the sum of lambda_j S_j
    tau         the effective degrees of freedom, `edf`
    n, gamma    the number of rows, and the factor by which the score inflates tau

Every penalty matrix is diagonal here, and is stored as its diagonal.
"""
