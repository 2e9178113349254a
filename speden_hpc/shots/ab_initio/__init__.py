"""An intensity from shots that have no orientations, by expectation and maximisation.

`find.find_orientations` is the entry. Enough shots are held in memory, as the `working_set`. The `schedule`
runs stages of rising resolution. Each step of a `stage` draws rotations for one minibatch, and fits the
intensity and the background to the latest ones. A last pass then fits every shot.
"""
