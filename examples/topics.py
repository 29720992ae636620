"""Find the topics in a set of embeddings: ``python examples/topics.py``.

The texts are the summaries of SciPy's functions, so nothing is downloaded. For better vectors,
put a sentence encoder in place of `embed`.
"""

import inspect
import re

from scipy import linalg, ndimage, signal, special, stats
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline

import gpucluster


def embed(texts):
    words = TfidfVectorizer(stop_words="english", token_pattern=r"[a-z]{3,}", sublinear_tf=True)
    return make_pipeline(words, TruncatedSVD(100, random_state=0)).fit_transform(texts)


modules = linalg, ndimage, signal, special, stats
docs = [inspect.getdoc(getattr(module, name)) for module in modules for name in module.__all__]
docs = sorted({doc for doc in docs if doc and len(doc) > 300})
summaries = [next(p for p in doc.split("\n\n") if not re.match(r"\w+\(", p)) for doc in docs]

vectors = embed([doc[:1000] for doc in docs])
model = gpucluster.AutoCluster(metric="cosine", random_state=0).fit(vectors)

found = gpucluster.describe(model, vectors)
print(f"{model.n_clusters_} topics in {len(docs)} texts. The largest, by their most typical text:")
for topic in found.clusters[:12]:
    text = " ".join(summaries[topic.typical_rows[0]].split())
    print(f"{topic.size:4} texts, stability {topic.stability:.2f}: {text[:70]}")
