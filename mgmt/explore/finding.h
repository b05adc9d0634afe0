/*
 * A *finding* is a cause as the user is told of it. It is the object that --json writes, and needs
 * no record, so every other report is made from it.
 */
#pragma once

#include "mgmt/explore/causes.h"

#include <json-glib/json-glib.h>

/* It runs the check once more, to hear what that says. */
JsonObject *finding_new(struct judge *judge, const struct cause *cause);

/* An element of `lost` or `kept`. */
JsonObject *finding_step_new(const struct exploration *exploration, struct loss loss);

/* The `part` of such an element. */
const char *finding_loss_name(enum loss_kind kind);
