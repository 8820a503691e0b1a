"""The records of a run."""

from spinstop.processing.rule.acquisition import Kind

KindName = Kind
