import type { bitmapCommands } from '../../config/schemas/commands/bitmaps.js';
import { bitmapPlanners as planners } from '../bitmaps/actions.js';
import { alone } from '../transaction/run.js';
import type { Handlers } from './handler.js';

export const bitmapHandlers: Handlers<typeof bitmapCommands> = {
  'block-dirty-bitmap-add': alone(planners['block-dirty-bitmap-add']),
  'block-dirty-bitmap-remove': alone(planners['block-dirty-bitmap-remove']),
  'block-dirty-bitmap-clear': alone(planners['block-dirty-bitmap-clear']),
  'block-dirty-bitmap-enable': alone(planners['block-dirty-bitmap-enable']),
  'block-dirty-bitmap-disable': alone(planners['block-dirty-bitmap-disable']),
  'block-dirty-bitmap-merge': alone(planners['block-dirty-bitmap-merge']),
};
