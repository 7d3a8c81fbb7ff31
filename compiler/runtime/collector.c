/* Marks what is reachable, for heap.c to sweep the rest.
 *
 * Compiled code looks at `collection_is_due` on entering a function and at the head of each loop,
 * and if it is set, calls `safepoint`. There, every live value is in a frame. */
#include "runtime.h"

static Object *unscanned;
static uint32_t pauses;

/* For C code that holds values while it calls compiled code. */
void pause_collector(void) {
    pauses++;
}

void resume_collector(void) {
    pauses--;
}

ALWAYS_INLINE void reach(Object *object) {
    /* Constants, like NULL, lie below the heap, and never point into it. */
    if ((const char *)object < program.heap_start || object->marked)
        return;
    object->marked = true;
    object->next = unscanned;
    unscanned = object;
}

__attribute__((noinline)) void mark(const void *address) {
    reach((Object *)address);
}

void mark_value(Value value) {
    if (is_object(value))
        mark(address_of(value));
}

/* Most of what is marked is marked here, so it makes no call for each value. */
__attribute__((noinline)) static void mark_values(const Value *values, uint32_t count) {
    for (const Value *value = values, *end = values + count; value != end; value++) {
        if (*value < FLOAT_OFFSET)
            reach(address_of(*value));
    }
}

static void scan(void *object) {
    switch ((Kind)((Object *)object)->kind) {
    case KIND_STRING:
    case KIND_BYTES:
        mark(((String *)object)->owner);
        break;
    case KIND_LIST:
    case KIND_TUPLE: {
        List *list = object;
        mark(list->storage);
        mark(list->unread.document);
        if (!list->unread.document)
            mark_values(list->items, list->length);
        break;
    }
    case KIND_DICT:
    case KIND_SET: {
        Dict *dict = object;
        mark(dict->storage);
        mark(dict->unread.document);
        mark_values((Value *)dict->entries, 2 * dict->used);
        break;
    }
    case KIND_VIEW:
        mark_value(((View *)object)->dict);
        break;
    case KIND_FLOAT:
    case KIND_HUGE_INT:
        mark(((NumberText *)object)->text);
        break;
    case KIND_ITERATOR:
        mark_value(((Iterator *)object)->source);
        mark(((Iterator *)object)->members);
        break;
    case KIND_FUNCTION: {
        Function *function = object;
        mark(function->defaults);
        mark(function->enclosing);
        mark_value(function->self);
        break;
    }
    case KIND_FRAME: {
        Frame *frame = object;
        mark(frame->enclosing);
        mark(frame->caller);
        mark_values(frame->slots, frame->slot_count);
        break;
    }
    case KIND_CLASS:
        mark(((Class *)object)->name);
        mark(((Class *)object)->covers);
        break;
    case KIND_INSTANCE:
        mark_value(((Instance *)object)->attributes);
        break;
    case KIND_EXCEPTION:
        mark_value(((Exception *)object)->name);
        mark_value(((Exception *)object)->arguments);
        break;
    case KIND_FIBER: {
        Fiber *fiber = object;
        mark(fiber->frame);
        mark(fiber->parent);
        mark(fiber->next_ready);
        mark_value(fiber->outcome);
        break;
    }
    case KIND_DOCUMENT:
        mark(((Document *)object)->text);
        mark(((Document *)object)->nodes);
        mark(((Document *)object)->keys);
        break;
    default:
        break;
    }
}

__attribute__((noinline)) static void collect(void) {
    mark(current_frame);
    mark(pending_exception);
    mark_abi_roots();
    mark_fiber_roots();
    mark_effect_roots();
    mark_event_roots();
    while (unscanned) {
        Object *object = unscanned;
        unscanned = object->next;
        scan(object);
    }
    forget_string_cursor();
    sweep();
}

NATIVE void safepoint(void) {
    if (pauses == 0)
        collect();
}
