"""Read x in any form, and cut it into batches."""

from .forms import Form as Form  # pickles name it here
