/* Calling compiled functions: binding arguments to parameters, frames, and generators. */
#include "runtime.h"

NATIVE Value arguments[MAX_ARGUMENTS];
Frame *current_frame;
static uint32_t depth;

uint32_t current_site(void) {
    for (Frame *frame = current_frame; frame; frame = frame->caller) {
        if (frame->site)
            return frame->site;
    }
    return 0;
}

ALWAYS_INLINE Value enter(Frame *frame) {
    if (depth == MAX_DEPTH)
        return raise_too_deep();
    depth++;
    frame->caller = current_frame;
    current_frame = frame;
    Value result = frame->code(frame);
    current_frame = frame->caller;
    frame->caller = NULL;
    depth--;
    return result;
}

/* Runs a generator to its next yield. If it ends instead, its `code` is cleared. */
Value resume_frame(Frame *frame) {
    if (frame->running)
        return raise_error("ValueError", "generator already executing");
    frame->running = true;
    Value result = enter(frame);
    frame->running = false;
    if (!frame->resume_at)
        frame->code = NULL;
    return result;
}

static bool bind_keyword(const Function *function, Frame *frame, Value name, Value value) {
    List *parameters = function->parameters;
    for (uint32_t i = function->positional_only; i < parameters->length; i++) {
        if (!strings_equal(as_string(parameters->items[i]), as_string(name)))
            continue;
        if (frame->slots[i] != UNBOUND)
            return raise_error("TypeError", "%v() got multiple values for argument '%v'",
                               value_of(function->name), name);
        frame->slots[i] = value;
        return true;
    }
    if (!(function->flags & TAKES_MORE_KEYWORDS))
        return raise_error("TypeError", "%v() got an unexpected keyword argument '%v'",
                           value_of(function->name), name);
    uint32_t slot = parameters->length + !!(function->flags & TAKES_MORE_POSITIONAL);
    return dict_set(frame->slots[slot], name, value);
}

/* The slots start with the named parameters, then *args, then **kwargs. The last values are the
 * ones that `keywords` names. */
static bool bind(const Function *function, Frame *frame, const Value *values, uint32_t count,
                 const List *keywords) {
    uint32_t named = function->parameters->length, extra_slot = named;
    uint32_t by_position = count - (keywords ? keywords->length : 0);
    uint32_t filled = 0, taken = 0;
    if (function->self != UNBOUND)
        frame->slots[filled++] = function->self;
    while (taken < by_position && filled < function->positional)
        frame->slots[filled++] = values[taken++];
    if (function->flags & TAKES_MORE_POSITIONAL)
        frame->slots[extra_slot++] = sequence_from(KIND_TUPLE, values + taken, by_position - taken);
    else if (taken < by_position)
        return raise_error("TypeError", "%v() takes %d positional argument%s but %d were given",
                           value_of(function->name), function->positional,
                           function->positional == 1 ? "" : "s", filled + by_position - taken);
    if (function->flags & TAKES_MORE_KEYWORDS)
        frame->slots[extra_slot] = new_dict(KIND_DICT, 0);
    for (uint32_t i = by_position; i < count; i++)
        TRY(bind_keyword(function, frame, keywords->items[i - by_position], values[i]));
    for (uint32_t i = filled; i < named; i++) {
        if (frame->slots[i] == UNBOUND)
            frame->slots[i] = function->defaults->items[i];
        if (frame->slots[i] == UNBOUND)
            return raise_error("TypeError", "%v() missing 1 required %s argument: '%v'",
                               value_of(function->name),
                               i < function->positional ? "positional" : "keyword-only",
                               function->parameters->items[i]);
    }
    return true;
}

Value invoke(Value callee, const Value *values, uint32_t count, const List *keywords) {
    if (has_kind(callee, KIND_CLASS))
        return instantiate(address_of(callee), values, count, keywords);
    if (callee == UNDEFINED)
        return raise_undefined();
    if (!has_kind(callee, KIND_FUNCTION))
        return raise_error("TypeError", "'%t' object is not callable", callee);
    Function *function = address_of(callee);
    Frame *frame = allocate(KIND_FRAME, sizeof(Frame) + function->slot_count * sizeof(Value));
    frame->slot_count = function->slot_count;
    frame->enclosing = function->enclosing;
    frame->code = function->code;
    TRY(bind(function, frame, values, count, keywords));
    return function->flags & IS_GENERATOR ? value_of(frame) : enter(frame);
}

/* For C code that still needs its own values afterwards. */
Value call_back(Value callee, const Value *values, uint32_t count) {
    pause_collector();
    Value result = invoke(callee, values, count, NULL);
    resume_collector();
    return result;
}

/* `keywords` is a tuple of names, or None. */
NATIVE Value call(Value callee, Value keywords, Value count) {
    return invoke(callee, arguments, small_int_of(count),
                  keywords == NONE ? NULL : as_list(keywords));
}

/* A call with `*` or `**` in it. The list is the caller's to give away. */
NATIVE Value call_unpacked(Value callee, Value positional, Value by_name) {
    List *values = as_list(positional), *keywords = as_list(new_list(KIND_TUPLE, 0));
    Dict *dict = as_dict(by_name);
    for (uint32_t i = 0; i < dict->used; i++) {
        if (!is_string(dict->entries[i].key))
            return raise_error("TypeError", "keywords must be strings");
        append(keywords, dict->entries[i].key);
        append(values, dict->entries[i].value);
    }
    return invoke(callee, values->items, values->length, keywords);
}

static Function *copy_function(Value function) {
    Function *copy = allocate_raw(KIND_FUNCTION, sizeof(Function));
    Object header = copy->object;
    *copy = *(Function *)address_of(function);
    copy->object = header;
    return copy;
}

/* Ties a function to the frame that defines it. With None, it keeps its constant defaults. */
NATIVE Value closure(Value function, Value defaults) {
    Function *copy = copy_function(function);
    copy->enclosing = current_frame;
    if (defaults != NONE)
        copy->defaults = as_list(defaults);
    return value_of(copy);
}

NATIVE Value bind_method(Value function, Value self) {
    Function *copy = copy_function(function);
    copy->self = self;
    return value_of(copy);
}
