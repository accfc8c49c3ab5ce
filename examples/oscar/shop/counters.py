"""For measurement only: reports in a header how much the proxy's counters grew during the request."""

import json
from collections.abc import Callable

from blockaid_django.testing import status
from django.http import HttpRequest, HttpResponse

Handler = Callable[[HttpRequest], HttpResponse]


def middleware(get_response: Handler) -> Handler:
    def count(request: HttpRequest) -> HttpResponse:
        before = status()
        response = get_response(request)
        response["Blockaid-Counters"] = json.dumps({name: value - before[name] for name, value in status().items()})
        return response

    return count
