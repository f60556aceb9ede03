"""tokenize_once.py TOKENIZER TEXTS IDS: the tokenizers library's side of tokenize_speed.py.

Encodes a JSON list of texts, writes all their ids as one JSON list, and prints the seconds of loading and of encoding.
"""

import json
import sys
import time
from pathlib import Path

from tokenizers import Tokenizer


def main(tokenizer_file: str, texts_file: str, ids_file: str) -> None:
    texts = json.loads(Path(texts_file).read_bytes())
    start = time.perf_counter()
    tokenizer = Tokenizer.from_file(tokenizer_file)
    loaded = time.perf_counter()
    encodings = tokenizer.encode_batch_fast(texts, add_special_tokens=False)  # its quickest call: no offsets
    encoded = time.perf_counter()
    Path(ids_file).write_text(json.dumps([token for encoding in encodings for token in encoding.ids]))
    print(loaded - start, encoded - loaded)


if __name__ == "__main__":
    main(*sys.argv[1:])
