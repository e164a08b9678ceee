"""The peak memory of comparing two models of 3.2 billion weights each, stored in bfloat16.

python -m benchmarks.billions [SETTING=VALUE ...]

Linux only. It writes 13 GB to the temporary folder, which must be on a disk, and removes them.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig

from arcompare import Result
from arcompare.system.files import shipped
from benchmarks.common import print_machine, print_table, timed
from tests.support.prompts import PROMPT

CONFIG = LlamaConfig(  # the sizes of Llama 3.2 3B
    vocab_size=128256,
    hidden_size=3072,
    intermediate_size=8192,
    num_hidden_layers=28,
    num_attention_heads=24,
    num_key_value_heads=8,
    tie_word_embeddings=True,
    dtype="bfloat16",
)
RUN = [f"prompt={PROMPT}", "length=8", "stop=none", "max_sequences=64"]
POOL = 2**25 + 1  # random numbers; drawing one for each weight would take longer than the run
TARGET_GB = 16


def write_model(folder: Path, gain: float) -> int:
    """A shard for each weight, and their count. Only the final norm's `gain` tells models apart."""
    CONFIG.save_pretrained(folder)
    AutoTokenizer.from_pretrained(shipped("models") / "base").save_pretrained(folder)
    with torch.device("meta"):
        shapes = {
            k: x.shape for k, x in AutoModelForCausalLM.from_config(CONFIG).named_parameters()
        }
    pool = torch.randn(POOL, generator=torch.Generator().manual_seed(0)).mul(0.02).bfloat16()
    shards = {name: f"model-{i:05}.safetensors" for i, name in enumerate(shapes)}
    for i, (name, shape) in enumerate(shapes.items()):
        if len(shape) == 1:
            values = torch.full(shape, gain if name == "model.norm.weight" else 1.0).bfloat16()
        else:
            values = pool[i:].repeat(shape.numel() // (POOL - i) + 1)[: shape.numel()].view(shape)
        save_file({name: values}, folder / shards[name], {"format": "pt"})
    index = {"metadata": {}, "weight_map": shards}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index))
    return sum(shape.numel() for shape in shapes.values())


def main() -> None:
    print_machine()
    with TemporaryDirectory() as root:
        reference, candidate, output = (Path(root, name) for name in ("a", "b", "output"))
        count = write_model(reference, gain=1.0)
        write_model(candidate, gain=1.1)
        places = [f"reference.path={reference}", f"candidate.path={candidate}", f"output={output}"]
        command = [sys.executable, "-m", "arcompare", *places, *RUN, *sys.argv[1:]]
        _, seconds = timed(lambda: subprocess.run(command, check=True, stdout=sys.stderr))
        result = Result.load(output)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * 1024 / 1e9  # with the pages that are mapped from the files
    row = {
        "weights each": f"{count / 1e9:.2f}B",
        "arithmetic": result.environment["reference.dtype"],
        "sequences": result.sequences,
        "length": result.length,
        "seconds": round(seconds),
        "CPU seconds": round(usage.ru_utime + usage.ru_stime),
        "peak GB": peak,
        f"under {TARGET_GB} GB": "yes" if peak < TARGET_GB else "no",
    }
    print_table(list(row), [list(row.values())])


if __name__ == "__main__":
    main()
