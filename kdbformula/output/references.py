"""The works that a methods paragraph may cite."""

WEN = "Wen et al."
HAINMUELLER = "Hainmueller, 2012"
IMAI = "Imai and Ratkovic, 2014"
CHAN = "Chan et al., 2016"
HULING = "Huling and Mak, 2024"
ROSENBAUM = "Rosenbaum and Rubin, 1983"
LI = "Li et al., 2018"
KALLUS = "Kallus, 2020"
CHEN = "Chen et al."
STEFANSKI = "Stefanski and Boos, 2002"
SANTRA = "Santra et al."
CHERNOZHUKOV = "Chernozhukov et al."

_WORKS = {
    WEN: "Wen, X., Yan, Y., Pan, W. and Zhang, X. Kernel-distance-based covariate balancing.",
    HAINMUELLER: "Hainmueller, J. (2012). Entropy balancing for causal effects: a multivariate "
    "reweighting method to produce balanced samples in observational studies. Political Analysis.",
    IMAI: "Imai, K. and Ratkovic, M. (2014). Covariate balancing propensity score. Journal of the "
    "Royal Statistical Society, Series B.",
    CHAN: "Chan, K. C. G., Yam, S. C. P. and Zhang, Z. (2016). Globally efficient non-parametric "
    "inference of average treatment effects by empirical balancing calibration weighting. Journal "
    "of the Royal Statistical Society, Series B.",
    HULING: "Huling, J. D. and Mak, S. (2024). Energy balancing of covariate distributions. "
    "Journal of Causal Inference.",
    ROSENBAUM: "Rosenbaum, P. R. and Rubin, D. B. (1983). The central role of the propensity score "
    "in observational studies for causal effects. Biometrika.",
    LI: "Li, F., Morgan, K. L. and Zaslavsky, A. M. (2018). Balancing covariates via propensity "
    "score weighting. Journal of the American Statistical Association.",
    KALLUS: "Kallus, N. (2020). Generalized optimal matching methods for causal inference. Journal "
    "of Machine Learning Research.",
    CHEN: "Chen, Y., Epperly, E. N., Tropp, J. A. and Webber, R. J. Randomly pivoted Cholesky: "
    "practical approximation of a kernel matrix with few entry evaluations.",
    STEFANSKI: "Stefanski, L. A. and Boos, D. D. (2002). The calculus of M-estimation. The "
    "American Statistician.",
    SANTRA: "Santra, Chen and Park. arXiv:2601.15449.",
    CHERNOZHUKOV: "Chernozhukov, V., Cinelli, C., Newey, W., Sharma, A. and Syrgkanis, V. Long "
    "story short: omitted variable bias in causal machine learning.",
}


def cited_in(paragraphs: list[str]) -> list[str]:
    text = " ".join(paragraphs)
    return sorted(work for citation, work in _WORKS.items() if f"({citation})" in text)
