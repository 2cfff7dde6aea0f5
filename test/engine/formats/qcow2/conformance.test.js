import { testConformance } from '../../../helpers/format-conformance.js';

testConformance([{ driver: 'qcow2', variant: 'version 3' }]);
