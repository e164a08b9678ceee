"""A model that accelerate has spread. Which layers it offloads depends on what was free."""

from arcompare.oracles.lm.causal import CausalLM
from arcompare.oracles.lm.model import LanguageModel
from arcompare.oracles.lm.placement import offloading_hooks
from arcompare.oracles.protocols import digest


class Spread(LanguageModel):
    """Its offloaded weights count too, so that it is the same model wherever they lie."""

    def weight_digests(self) -> set[str]:
        offloaded = (
            hook.weights_map[name].to(weight.dtype)
            for module in self.network.modules
            for hook in offloading_hooks(module)
            for name, weight in module.named_parameters(recurse=hook.place_submodules)
            if weight.is_meta
        )
        return super().weight_digests() | {digest([weight]) for weight in offloaded}


class SpreadLM(Spread, CausalLM):
    pass
