"""Moved. This goes when its callers have followed."""

from lildask.inputs.readers import statements as statements
from lildask.store.read import holds_store

is_store = holds_store
