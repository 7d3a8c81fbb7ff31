/* The events that ride in an answer: steps that ended, and lines that were printed. Their number
 * and size are bounded, so that an endless loop keeps its memory flat. */
#include "runtime.h"

#define MOST_EVENTS 1000 /* of steps, and again of printed lines */
#define LONGEST_MESSAGE 4096

static Buffer unreported;
static uint32_t step_events, log_events;
static int64_t dropped;

void reset_events(void) {
    unreported = (Buffer){0};
    step_events = log_events = dropped = 0;
}

void mark_event_roots(void) {
    mark(unreported.blob);
}

/* Shortened, and with surrogates replaced, since hosts read messages as ordinary text. */
void put_message_json(Buffer *buffer, Value message) {
    String *string = as_string(message);
    uint32_t size = string->size < LONGEST_MESSAGE ? string->size : LONGEST_MESSAGE;
    Value shown = decode_leniently(new_string(KIND_BYTES, string->bytes, size));
    if (size < string->size)
        shown = concatenate(as_string(shown), as_string(text("...")));
    put_json(buffer, shown);
}

static Value record(uint32_t *count, Value name, Value message) {
    if (*count == MOST_EVENTS) {
        dropped++;
        return NONE;
    }
    (*count)++;
    put_text(&unreported, unreported.size ? ",{\"name\":" : "{\"name\":");
    put_json(&unreported, name);
    put_text(&unreported, ",\"step\":");
    put_json(&unreported, value_of(program.sites[current_site() - 1].step));
    if (message != NONE) {
        put_text(&unreported, ",\"message\":");
        put_message_json(&unreported, message);
    }
    put_char(&unreported, '}');
    return NONE;
}

NATIVE Value record_step(Value name, Value message) {
    return record(&step_events, name, message);
}

NATIVE Value record_log(Value message) {
    return record(&log_events, text("log"), message);
}

void put_events(Buffer *buffer) {
    put_text(buffer, ",\"events\":[");
    if (unreported.size)
        put_bytes(buffer, unreported.blob->bytes, unreported.size);
    put_char(buffer, ']');
    if (dropped) {
        put_text(buffer, ",\"events_dropped\":");
        put_int(buffer, dropped);
    }
    unreported.size = 0;
    dropped = 0;
}
