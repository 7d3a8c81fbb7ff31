/* The module's exports, as syspool_protocol.abi describes them. */
#include "runtime.h"

NATIVE Program program;

static Blob *input;
static Value job = NONE;
static TrapCause trap_cause;

void mark_abi_roots(void) {
    mark(input);
    mark_value(job);
}

_Noreturn void trap(TrapCause cause) {
    trap_cause = cause;
    __builtin_trap();
}

NATIVE uint64_t trap_info(void) {
    return (uint64_t)trap_cause << 32 | current_site();
}

NATIVE char *alloc(uint32_t size) {
    input = new_blob(size);
    return input->bytes;
}

/* What the host wrote. Values read from it are slices of it, and keep it alive. */
static Value take_input(const char *bytes, uint32_t size) {
    if (!input || bytes != input->bytes || size > capacity_of(input))
        return new_string(KIND_BYTES, bytes, size);
    Buffer written = {input, size};
    input = NULL;
    return buffer_finish(&written, KIND_BYTES);
}

static Value read_mapping(const char *what, const char *bytes, uint32_t size) {
    if (size == 0)
        return new_dict(KIND_DICT, 0);
    JsonFault fault;
    Value value = json_read_data(as_string(decode_leniently(take_input(bytes, size))), &fault);
    if (!value)
        return raise_error("ValueError", "the %s is not JSON: %s (byte %d)", what, fault.message,
                           fault.offset);
    if (value == NONE)
        return new_dict(KIND_DICT, 0);
    if (!has_kind(value, KIND_DICT))
        return raise_error("TypeError", "the %s must be a JSON object, not %t", what, value);
    return value;
}

static void put_failure(Buffer *answer) {
    Exception *exception = pending_exception;
    pending_exception = NULL;
    const Site *site = exception->site ? &program.sites[exception->site - 1] : NULL;
    Buffer message = {0};
    put_text(answer, "{\"status\":\"failed\"");
    if (site && site->step) {
        put_text(answer, ",\"step\":");
        put_json(answer, value_of(site->step));
        put_text(&message, "step `");
        put_string(&message, site->step);
        put_text(&message, "`, ");
    }
    if (site) {
        put_text(answer, ",\"line\":");
        put_int(answer, site->line);
        put_text(&message, "line ");
        put_int(&message, site->line);
        put_text(&message, ": ");
    }
    put_string(&message, as_string(exception->name));
    Value detail = to_str(value_of(exception));
    if (detail && truthy(detail)) {
        put_text(&message, ": ");
        put_string(&message, as_string(detail));
    }
    put_text(answer, ",\"error\":");
    put_message_json(answer, buffer_finish(&message, KIND_STRING));
}

/* `outcome` is the result, STOP while effects are awaited, or RAISED. */
static uint64_t answer_with(Value outcome) {
    Buffer result = {0}, answer = {0};
    if (outcome == STOP)
        call_back(value_of(program.flush), NULL, 0);
    else if (outcome != RAISED && !put_json(&result, outcome))
        outcome = RAISED;
    if (outcome == RAISED)
        put_failure(&answer);
    else
        put_text(&answer,
                 outcome == STOP ? "{\"status\":\"suspended\"" : "{\"status\":\"completed\"");
    put_events(&answer);
    if (outcome != RAISED && outcome != STOP) {
        put_text(&answer, ",\n\"result\":");
        put_bytes(&answer, result.blob->bytes, result.size);
    }
    put_char(&answer, '}');
    return (uint64_t)(uintptr_t)answer.blob->bytes << 32 | answer.size;
}

NATIVE void set_job(const char *bytes, uint32_t size) {
    job = read_mapping("job", bytes, size);
    if (!job)
        trap(TRAP_BAD_INPUT);
}

NATIVE uint64_t run(const char *bytes, uint32_t size) {
    reset_effects();
    reset_events();
    Value payload = read_mapping("payload", bytes, size);
    if (!payload)
        return answer_with(RAISED);
    start_fibers(invoke(value_of(program.main), (Value[]){payload, job}, 2, NULL));
    return answer_with(run_fibers());
}

NATIVE uint64_t resume(const char *bytes, uint32_t size) {
    deliver_outcomes(as_string(take_input(bytes, size)));
    return answer_with(run_fibers());
}
