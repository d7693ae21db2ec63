"""A HEMS that needs only paho-mqtt: python hems.py NAME RUN [HOST [PORT]]

Its home draws 1 kW, and can shed up to half of that at 0.02 EUR for each kWh. If the broker wants
a login, the password is taken from FLEXMARKET_PASSWORD.
"""

import json
import math
import os
import sys
from urllib.parse import quote

import paho.mqtt.client as mqtt

LOAD_KW, SHED_SHARE, SHED_EUR_KWH = 1.0, 0.5, 0.02


class RejectedError(Exception):
    """Holds the fault and the reason."""


class Home:
    """One method for each question. Each returns the type and the fields of its answer."""

    def __init__(self):
        self.conversation, self.spent_eur = 0, 0.0

    def answer(self, kind, message):
        if kind == "close":
            return "goodbye", {}
        if message["conversation"] < self.conversation:
            raise RejectedError("expired", "that conversation is over")
        if message["conversation"] > self.conversation and kind != "call":
            raise RejectedError("out_of_turn", "a conversation starts with a call")
        if kind not in ("call", "signal", "dispatch", "meter"):
            raise RejectedError("invalid", f"this home does not answer {kind}")
        return getattr(self, kind)(message)

    def call(self, message):
        if message["conversation"] > self.conversation:  # a repeat must not start anew
            horizon = message["horizon"]
            self.own = [LOAD_KW * horizon["period_minutes"] / 60] * horizon["periods"]
            self.conversation, self.earlier_eur = message["conversation"], self.spent_eur
            self.plans, self.chosen, self.revision = {}, "round-0", 0
        return self.plan(0, self.own, bound_eur=0.0)

    def signal(self, message):
        net, value_eur, is_probe = list(self.own), 0.0, True
        for term in message["terms"]:
            if term["period"] >= len(net):
                raise RejectedError("wrong_length", f"the horizon has {len(net)} periods")
            own = self.own[term["period"]]
            gain = term["lambda_eur_kwh"] - SHED_EUR_KWH  # of shedding a kWh
            best = -math.inf if gain > 0 else math.inf
            if weight := term["weight_eur_kwh2"]:
                best = term["anchor_kwh"] - term["residual_kwh"] - gain / weight
            low, high = term["min_net_kwh"], term["max_net_kwh"]
            best = best if low is None else max(best, low)
            best = best if high is None else min(best, high)
            net[term["period"]] = best = min(max(best, own * (1 - SHED_SHARE)), own)
            value_eur += gain * (best - own)
            is_probe = is_probe and not weight and low is None and high is None
        return self.plan(message["round"], net, bound_eur=value_eur if is_probe else None)

    def dispatch(self, message):
        if message["revision"] > self.revision:
            self.revision = message["revision"]
            self.chosen = message["plan"] if message["plan"] in self.plans else "round-0"
        return "ack", {"revision": message["revision"], "accepted": self.chosen == message["plan"]}

    def meter(self, message):
        net = self.plans[self.chosen][: len(message["baseline_kwh"])]
        self.spent_eur = self.earlier_eur + self.cost_eur(net)
        return "reading", {"net_kwh": net, "cost_eur": self.spent_eur}

    def plan(self, number, net, bound_eur):
        name = f"round-{number}"
        self.plans[name] = net
        fields = {"round": number, "plan": name, "net_kwh": net, "cost_eur": self.cost_eur(net)}
        return "plan", fields | {"bound_eur": bound_eur}

    def cost_eur(self, net):
        return SHED_EUR_KWH * (sum(self.own[: len(net)]) - sum(net))


def reply_to(home, kind, payload):
    conversation, turn = max(home.conversation, 1), None
    try:
        message = json.loads(payload)
        conversation, turn = (
            message["conversation"],
            message.get("round", message.get("revision", 0)),
        )
        answer, fields = home.answer(kind, message)
    except (RejectedError, ValueError, KeyError, TypeError) as error:
        fault, reason = (
            error.args if isinstance(error, RejectedError) else ("malformed", repr(error))
        )
        answer = "rejection"
        fields = {"rejected": kind, "rejected_turn": turn, "fault": fault, "reason": reason[:1000]}
    return {"version": 1, "type": answer, "conversation": conversation, **fields}


def main(name, run, host="127.0.0.1", port=1883):
    me, home = f"hems.{quote(name, safe='')}", Home()
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)

    def on_connect(client, _data, _flags, reason, _properties):
        if reason.is_failure:
            sys.exit(f"The broker refused: {reason}")
        client.subscribe(f"flexmarket/{run}/aggregator/{me}/+", qos=1)  # anew after a reconnect

    def on_message(client, _data, delivery):
        kind = delivery.topic.rpartition("/")[2]
        if kind != "rejection":
            reply = reply_to(home, kind, delivery.payload)
            topic = f"flexmarket/{run}/{me}/aggregator/{reply['type']}"
            client.publish(topic, json.dumps(reply), qos=1)
            if reply["type"] == "goodbye":
                client.on_publish = lambda client, *_: client.disconnect()

    client.on_connect, client.on_message = on_connect, on_message
    if password := os.environ.get("FLEXMARKET_PASSWORD"):
        client.username_pw_set(me, password)
    client.connect(host, int(port))
    client.loop_forever()


if __name__ == "__main__":
    main(*sys.argv[1:]) if 3 <= len(sys.argv) <= 5 else sys.exit(__doc__)
