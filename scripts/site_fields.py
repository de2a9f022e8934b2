"""A Griffe extension, by which the API page shows a field's default and not the call that declares it."""

from typing import Any

import griffe


class DeclaredFields(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        if isinstance(call := attr.value, griffe.ExprCall) and str(call.function) == "declared":
            given = {each.name: each.value for each in call.arguments if isinstance(each, griffe.ExprKeyword)}
            attr.value = None if "required" in given else given.get("default", "None")
