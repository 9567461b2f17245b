"""Two classifiers on one test set, by scikit-learn's own metrics.

The data are the Wisconsin Diagnostic Breast Cancer set (Wolberg, Street and Mangasarian 1995),
which comes with scikit-learn. Both models are scored on the same resamples, so the interval of the
gain allows for their failing on the same rows.
"""

from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import jaxci

X, benign = load_breast_cancer(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, 1 - benign, test_size=0.5, random_state=0)
models = [
    DecisionTreeClassifier(max_depth=2, random_state=0),
    make_pipeline(StandardScaler(), LogisticRegression()),
]
tree, logistic = (model.fit(X_train, y_train).predict_proba(X_test)[:, 1] for model in models)


def compare(malignant, old, new):
    return {
        "AUC gain": roc_auc_score(malignant, new) - roc_auc_score(malignant, old),
        "F1 gain": f1_score(malignant, new > 0.5) - f1_score(malignant, old > 0.5),
    }


print(jaxci.bootstrap(compare, y_test, tree, logistic, rng=0))
print(jaxci.delta(compare, y_test, tree, logistic))  # for the AUC, this is DeLong's interval
