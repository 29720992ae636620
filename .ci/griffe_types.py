"""Show numpydoc types such as ``{"a", "b"} or array, default="b"`` as they are written.

Griffe, which reads the docstrings, drops what follows a leading set of choices, and rewrites a
type that happens to parse as Python. An invisible first character prevents both.
"""

import re

import griffe


class TypesAsWritten(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = re.sub(r"(?m)^\w[\w, ]* : ", "\\g<0>\N{WORD JOINER}", text)
