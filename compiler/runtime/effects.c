/* The guest's side of the effect protocol: queues request frames, and takes outcome frames.
 *
 * Each import is called from one function only. The linker keeps a function just when the
 * playbook needs it, so a module imports exactly the capabilities that it uses. */
#include "runtime.h"

#define IMPORT(name)                                                                               \
    __attribute__((import_module("noetl"), import_name(#name))) int32_t host_##name(void *bytes,   \
                                                                                    uint32_t size)

typedef struct {
    uint32_t id, head_size;
    uint32_t bodies; /* a request's size in bytes, or an outcome's count */
} FrameHeader;

enum {
    QUEUE_http,
    QUEUE_nats,
    QUEUE_subscription,
    QUEUE_playbook,
    QUEUE_wasm,
    QUEUE_jwt,
    QUEUE_credential,
    QUEUE_queue,
    QUEUE_timer,
    QUEUE_COUNT,
};

static Buffer queues[QUEUE_COUNT];
static Value waiting; /* effect id to fiber */
static uint32_t last_id;

void reset_effects(void) {
    memset(queues, 0, sizeof queues);
    waiting = new_dict(KIND_DICT, 0);
}

void mark_effect_roots(void) {
    for (int i = 0; i < QUEUE_COUNT; i++)
        mark(queues[i].blob);
    mark_value(waiting);
}

/* Adds a last member to the head that has just been written: where the playbook asks for it. */
static void put_site(Buffer *queue) {
    queue->size--;
    put_text(queue, queue->blob->bytes[queue->size - 1] == '{' ? "\"site\":" : ",\"site\":");
    put_int(queue, current_site());
    put_char(queue, '}');
}

/* The head, a dict, is written as JSON. So is the body, unless it is a string, or None for none. */
static Value request(Buffer *queue, Value head, Value body) {
    uint32_t start = queue->size;
    FrameHeader header = {.id = ++last_id};
    buffer_extend(queue, sizeof header);
    bool written = put_json(queue, head);
    if (written)
        put_site(queue);
    header.head_size = queue->size - start - sizeof header;
    if (is_string(body))
        put_string(queue, as_string(body));
    else if (body != NONE)
        written = written && put_json(queue, body);
    if (!written) {
        queue->size = start;
        return RAISED;
    }
    header.bodies = queue->size - start - sizeof header - header.head_size;
    memcpy(queue->blob->bytes + start, &header, sizeof header);
    return dict_set(waiting, make_int(header.id), value_of(current_fiber));
}

static Value accepted(int32_t status) {
    if (status != 0)
        trap(TRAP_BAD_INPUT);
    return NONE;
}

#define QUEUED(name)                                                                               \
    IMPORT(name);                                                                                  \
    NATIVE Value request_##name(Value head, Value body) {                                          \
        return request(&queues[QUEUE_##name], head, body);                                         \
    }                                                                                              \
    NATIVE Value flush_##name(void) {                                                              \
        Buffer queue = queues[QUEUE_##name];                                                       \
        queues[QUEUE_##name] = (Buffer){0};                                                        \
        return queue.size ? accepted(host_##name(queue.blob->bytes, queue.size)) : NONE;           \
    }

QUEUED(http)
QUEUED(nats)
QUEUED(subscription)
QUEUED(playbook)
QUEUED(wasm)
QUEUED(jwt)
QUEUED(credential)
QUEUED(queue)
QUEUED(timer)

IMPORT(clock);
IMPORT(random);

NATIVE Value clock_nanoseconds(void) {
    int64_t now;
    accepted(host_clock(&now, sizeof now));
    return make_int(now);
}

NATIVE Value random_bytes(Value count) {
    Buffer bytes = {0};
    char *start = buffer_extend(&bytes, int_of(count));
    accepted(host_random(start, bytes.size));
    return buffer_finish(&bytes, KIND_BYTES);
}

static uint32_t take(const String *frames, uint32_t *at, uint32_t size) {
    if (size > frames->size - *at)
        trap(TRAP_BAD_INPUT);
    *at += size;
    return *at - size;
}

static Value take_text(const String *frames, uint32_t *at, uint32_t size) {
    uint32_t start = take(frames, at, size);
    return decode_leniently(substring(frames, start, start + size));
}

static Value take_body(const String *frames, uint32_t *at) {
    uint32_t size;
    memcpy(&size, frames->bytes + take(frames, at, sizeof size), sizeof size);
    Value body = take_text(frames, at, size);
    JsonFault fault;
    Value parsed = json_read_data(as_string(body), &fault);
    return parsed ? parsed : body;
}

static Value expect(Value value, Kind kind) {
    if (!has_kind(value, kind))
        trap(TRAP_BAD_INPUT);
    return value;
}

/* Stores the bodies in the result, where the head's `into` says. */
static void place_bodies(Value head, const String *frames, uint32_t *at, uint32_t count) {
    Value result = expect(field(head, "result"), KIND_DICT);
    List *into = as_list(expect(field(head, "into"), KIND_LIST));
    if (into->length == 1 && count == 1) {
        dict_set(result, into->items[0], take_body(frames, at));
        return;
    }
    if (into->length != 2)
        trap(TRAP_BAD_INPUT);
    List *holders = as_list(expect(get_item(result, into->items[0]), KIND_LIST));
    if (holders->length != count)
        trap(TRAP_BAD_INPUT);
    for (uint32_t i = 0; i < count; i++)
        dict_set(expect(holders->items[i], KIND_DICT), into->items[1], take_body(frames, at));
}

void deliver_outcomes(String *frames) {
    expect(waiting, KIND_DICT);
    for (uint32_t at = 0; at < frames->size;) {
        FrameHeader header;
        memcpy(&header, frames->bytes + take(frames, &at, sizeof header), sizeof header);
        Fiber *fiber = address_of(expect(dict_pop(waiting, make_int(header.id), NONE), KIND_FIBER));
        JsonFault fault;
        Value head = json_read_data(as_string(take_text(frames, &at, header.head_size)), &fault);
        fiber->outcome = expect(head, KIND_DICT);
        if (header.bodies > 0)
            place_bodies(head, frames, &at, header.bodies);
        wake(fiber);
    }
}
