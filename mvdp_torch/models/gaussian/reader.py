"""Reading a plain DPGLM, whose posterior holds all the sums that its regimes need."""

from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.scaling import evenly_spread
from mvdp_torch.models.reading import Reader
from mvdp_torch.models.reading.reader import normal
from mvdp_torch.models.reading.regimes import LinearExperts

STAND_INS = 2000


class DPGLMReader(Reader):
    def _moments(self) -> Tensor:
        """Each expert's sums (K, t + o, t + o) of standardised terms and targets; after sampling, of one draw."""
        posterior = self.model.posterior
        return posterior.block("experts").moments(posterior.size)[:, 0].double()

    def background(self, count: int) -> Tensor:
        """The model keeps no rows, so these are drawn from its own density of them."""
        model, generator = self.model, torch.Generator().manual_seed(0)
        moments = self._moments()[:, : 1 + model.in_features, : 1 + model.in_features]
        moments = moments[moments[:, 0, 0] > 0.5]
        counts, moments = moments[:, 0, 0], moments / moments[:, :1, :1]
        means = moments[:, 0, 1:]
        values, vectors = torch.linalg.eigh(moments[:, 1:, 1:] - means[..., None] * means[:, None])
        # The components are chosen by an even sequence, so that even the first few rows have them in proportion.
        component = torch.searchsorted(
            (counts / counts.sum()).cumsum(0)[:-1], evenly_spread(torch.arange(count).to(counts))
        )
        noise = normal(generator, means, count, means.shape[1]) * values[component].clamp_min(0).sqrt()
        return model.x_scaler.restore(
            (means[component] + (vectors[component] @ noise[..., None])[..., 0]).to(model.x_scaler.loc)
        )

    def components(self) -> LinearExperts:
        model, moments = self.model, self._moments()
        first, x = moments.shape[1] - model.out_features, self.background(STAND_INS)
        index = torch.tensor([[*range(1 + model.in_features), first + target] for target in range(model.out_features)])
        scalers, inputs = (model.x_scaler, model.y_scaler), model.x_scaler(x)
        predictions = model.y_scaler(self.mean(x)).double()
        return LinearExperts(
            moments[:, index[..., None], index[:, None]],
            list(range(model.in_features)),
            torch.cat([scaler.loc for scaler in scalers]).double(),
            torch.cat([scaler.scale for scaler in scalers]).double(),
            terms=torch.nn.functional.pad(inputs, (1, 0), value=1.0).double(),
            weight=torch.ones_like(predictions),
            predictions=predictions,
            gates=model._variational_components().log_joint(inputs)[:, :-1].softmax(1).double(),
        )

    def draws(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Draw each expert's coefficients, and weight them by the root of its gate to match `epistemic_variance`."""
        model, predictive = self.model, self.model(x)
        experts: Any = model._predictive_components().regressions
        terms = model._terms(model.x_scaler.query(model.x_scaler.impute(x), model.config["degree"]))
        whitened = torch.einsum("nt,kst->nks", terms, experts.whitening[:, 0])
        whitened = whitened * (predictive.logits.log_softmax(1) / 2).exp()[..., None]
        noise = normal(generator, x, count, *whitened.shape[1:], model.out_features)
        tril = experts.scale_tril * (experts.df / (experts.df - 2).clamp_min(1e-3)).sqrt()[:, None, None]
        return predictive.mean + model.y_scaler.scale * torch.einsum("nks,ckso->cno", whitened, noise @ tril.mT)
