"""The real UM-Bridge server, on loopback: python umbridge_server.py PORT WORKERS"""

import math
import sys
import time
from functools import partial

import umbridge
from aiohttp import web


class Model(umbridge.Model):
    def get_input_sizes(self, config):
        return [1, 1]

    def get_output_sizes(self, config):
        return [2, 1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (a,), (b,) = parameters
        time.sleep(config.get("sleep", 0))
        if a == 13:
            raise RuntimeError("unlucky")
        return [[a + b, a - b], [{7: math.nan, 8: -math.inf}.get(a, a * config.get("gain", 1))]]


if __name__ == "__main__":
    web.run_app = partial(web.run_app, host="127.0.0.1", print=None)
    umbridge.serve_models([Model("nan model")], int(sys.argv[1]), max_workers=int(sys.argv[2]))
