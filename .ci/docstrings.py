"""Adapts the docstrings to the API reference."""

import inspect
import re
from importlib import import_module

import griffe

# What training asks of a model. The reference shows only the CONTRACT of a model of one's own.
HOOKS = """
allowed_gaps arguments as_features as_inputs as_targets attach attached_schedule beats_a_constant blend_inputs check
choose_redundancy chunk_rows chunks describe_parts draw_weights e_step encode_rows fit_settings fit_state from_parts
gated_experts initialize_rows kernel_precision learn_prior member_rows members_predictive points prepare query refine
refined reset_prior resize resume_from review review_features row_bound search_experts search_structure
shorten_members start_from_components start_from_labels start_posterior start_refinement tolerance_scale
warn_about_fit
"""
CONTRACT = ("e_step", "encode_rows", "row_bound", "start_posterior", "learn_prior")


class Reference(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if not obj.docstring:
            return
        obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
        if obj.name in HOOKS.split() and not (obj.parent.name == "VariationalModel" and obj.name in CONTRACT):
            obj.docstring = None
        elif obj.is_class and obj.parent.path == "mvdp_torch.estimators":
            # Their constructors are written at import.
            found = inspect.signature(getattr(import_module(obj.parent.path), obj.name)).parameters.values()
            defaults = ", ".join(f"`{one.name}={one.default!r}`" for one in found)
            obj.docstring.value = obj.docstring.value.replace("\n\nArgs:", f"\n\nDefaults: {defaults}.\n\nArgs:", 1)
