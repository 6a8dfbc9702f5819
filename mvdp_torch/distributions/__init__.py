"""The `torch.distributions` that conjugate Gaussian models need and torch lacks."""

from mvdp_torch.distributions.inverse_wishart import InverseWishart
from mvdp_torch.distributions.matrix_normal import MatrixNormal
from mvdp_torch.distributions.multivariate_student_t import MultivariateStudentT
from mvdp_torch.distributions.student_t_mixture import StudentTMixture

__all__ = ["InverseWishart", "MatrixNormal", "MultivariateStudentT", "StudentTMixture"]
